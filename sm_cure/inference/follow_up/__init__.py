"""What the data alone say of the length of follow-up and of a plateau."""
