"""Lasso, ridge and elastic-net fits."""
