"""Real trial data, as DataFrames.

Three data sets and a life table from R's survival package ship with sm_cure, under their own licence (see
``data/CREDITS.md``). Two more are read from the R package that owns them, or from a file.
"""

from sm_cure.datasets._external import DataUnavailableError, load_e1684, load_readmission
from sm_cure.datasets._shipped import load_colon, load_pbcseq, load_rhdnase, load_us_life_table

__all__ = [
    "DataUnavailableError",
    "load_colon",
    "load_e1684",
    "load_pbcseq",
    "load_readmission",
    "load_rhdnase",
    "load_us_life_table",
]
