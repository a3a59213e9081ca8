"""The log-likelihood of one row, with two derivatives."""
