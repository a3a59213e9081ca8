"""Layer 2: the log-likelihood of one row, with two derivatives."""
