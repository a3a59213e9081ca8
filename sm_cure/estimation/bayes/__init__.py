"""Bayesian fitting: priors on the parameter vector, the posterior, and its samplers."""
