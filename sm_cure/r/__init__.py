"""Refit a model in R, and see the two fits side by side. Only calling `compare` needs R and rpy2."""

from sm_cure.r._compare import compare

__all__ = ["compare"]
