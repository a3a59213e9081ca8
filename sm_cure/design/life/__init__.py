"""Life tables, and each patient's hazard from other causes as they age."""
