"""Maximum likelihood: one climb, and the search for the highest maximum."""
