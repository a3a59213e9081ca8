"""Evidence for sm_cure: comparisons with R, the papers' tables, and benchmarks."""
