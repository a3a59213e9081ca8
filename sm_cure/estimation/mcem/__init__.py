"""Herring and Ibrahim's (2002) Monte Carlo EM, and the Gibbs sampler behind it."""
