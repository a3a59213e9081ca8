"""The largest requests that are taken on. Each is counted, and refused, before its work begins.

A limit is set where the request would outgrow about 20 GB or, if it needs little memory, run for hours.
The limits of a model's own structure stand beside the code that they protect. docs/limits.md lists them all.
"""

from __future__ import annotations

import math
from collections.abc import Sized
from dataclasses import dataclass

import numpy as np

_ALWAYS_FITS = 100_000_000
"""Bytes that are not worth asking the system about."""


@dataclass(frozen=True)
class Limit:
    """The most that a product of counts may be. `what` names its factors."""

    what: str
    most: int
    advice: str

    def require(self, *factors: float, bytes_each: float = 0) -> None:
        """Refuse a product that is over the limit, or whose memory the system would not grant."""
        if not all(factor < math.inf for factor in factors):
            raise ValueError(f"{self.what} would be infinite; the limit is {self.most:,}. {self.advice}")
        counts = [int(factor) for factor in factors]  # NumPy's integers would overflow
        size, asked = math.prod(counts), " x ".join(f"{number:,}" for number in counts)
        if size > self.most:
            raise ValueError(f"{self.what} would be {asked}; the limit is {self.most:,}. {self.advice}")
        if not _is_granted(int(size * bytes_each)):
            raise ValueError(
                f"{self.what} would be {asked}, which needs about {size * bytes_each / 1e9:.1f} GB: over the "
                f"limit of this process's memory. {self.advice}"
            )


def _is_granted(size: int) -> bool:
    """Whether the system would give so many bytes. They are never written to, so asking costs nothing."""
    if size > _ALWAYS_FITS:
        try:
            np.empty(size, np.uint8)
        except MemoryError:
            return False
    return True


def length(values: object) -> int:
    """The number of values, without making them, as NumPy would those of a range. A scalar is one."""
    if isinstance(values, range):  # `len` fails beyond 2**63
        return max(0, -((values.start - values.stop) // values.step))
    if isinstance(values, np.ndarray):
        return values.size
    return len(values) if isinstance(values, Sized) and not isinstance(values, str | bytes) else 1


_FEWER_TIMES, _IN_PARTS = "Ask for fewer times.", "Ask for fewer rows or times at once."
_FEWER_SETTINGS = "Give fewer values in at=, or fewer rows."

TIMES = Limit("The number of times", 500_000_000, _FEWER_TIMES)
PREDICTIONS = Limit("Rows x times", 1_000_000_000, _IN_PARTS)
INTERVALS = Limit("Rows x times, with standard errors,", 300_000_000, _IN_PARTS)
GRADIENT = Limit("Times x parameters", 1_000_000_000, _FEWER_TIMES)
TRAJECTORIES = Limit("Rows x times x parameters", 1_000_000_000, _IN_PARTS)
NODE_VALUES = Limit("Times x nodes of a cluster's effects", 500_000_000, _FEWER_TIMES)
AREA = Limit("Integration points x times for 'rmst'", 3_000_000_000, _FEWER_TIMES)
KERNEL = Limit("Event times x times for a smoothed hazard", 1_000_000_000, _FEWER_TIMES)
POSTERIOR_VALUES = Limit("Draws x rows x times", 100_000_000, _IN_PARTS)
POSTERIOR_GRID = Limit("Draws x settings x times", 2_000_000_000, "Give fewer values in at=, or fewer times.")
CURVE_VALUES = Limit("Settings x rows x times x draws", 20_000_000_000, _IN_PARTS)
SETTINGS = Limit("The number of combinations in at=", 3_000_000, "Give fewer values.")
SETTING_DESIGNS = Limit("Settings x rows x columns", 2_000_000_000, _FEWER_SETTINGS)

DESIGN = Limit("Rows x columns", 2_000_000_000, "Use fewer terms, or pool equal rows with weights=.")
SCORES = Limit("Rows x parameters", 2_000_000_000, "Use fewer terms, or pool equal rows with weights=.")
PARAMETERS = Limit("Parameters x parameters", 400_000_000, "Use fewer terms.")
ACTIVE = Limit("The square of the number of slopes in use", 400_000_000, "Raise alpha or L1_wt.")
PATH_VALUES = Limit("Penalties x parameters", 500_000_000, "Use fewer alphas.")
EFRON_EVENTS = Limit("The weighted number of events under ties='efron'", 50_000_000, "Use ties='grouped'.")
STARTS = Limit("n_starts", 5_000_000, "A few dozen are usually enough.")
SWEEPS = Limit("(samples + burn_in) x rows", 500_000_000, "Lower samples or burn_in.")
REPLICATES = Limit("nrep", 5_000_000, "A few thousand are usually enough.")
REPLICATE_VALUES = Limit("nrep x parameters", 1_000_000_000, "Lower nrep.")
SAMPLED_VALUES = Limit("n x parameters", 500_000_000, "A few thousand draws are usually enough.")
IMPUTATIONS = Limit("The number of imputations, m,", 2_000_000, "A few dozen are usually enough.")
IMPUTED_CELLS = Limit("m x rows x columns", 2_000_000_000, "Lower m.")
IMPUTED_COVARIANCES = Limit("m x parameters x parameters", 1_000_000_000, "Lower m.")
MODELS = Limit("The number of models in the grid", 200_000, "Use a coarser grid.")
MODEL_DESIGNS = Limit("Models x rows x columns", 2_000_000_000, "Use a coarser grid.")

DRAWS = Limit("chains x draws", 50_000_000, "Lower draws or chains.")
TUNING = Limit("chains x tune", 50_000_000, "Lower tune or chains.")
DRAWN_VALUES = Limit("chains x draws x parameters", 500_000_000, "Lower draws or chains.")
CHAIN_UNITS = Limit("chains x independent units", 500_000_000, "Lower chains.")
CLASS_COUNTS = Limit("The length of n_classes", 20, "It must be one number or a run of consecutive ones.")
JUMPS = Limit("chains x jumps", 200_000_000, "Lower jumps or chains.")
POINTWISE = Limit("Draws x units of the pointwise log-likelihood", 100_000_000, "Use fewer draws.")

SIMULATED_ROWS = Limit("The number of simulated rows", 250_000_000, "Lower n.")
SIMULATED_VISITS = Limit("The number of visits", 250_000_000, "Lower n or max_visits, or raise visit_every.")
SIMULATED_GAPS = Limit("The number of gaps", 100_000_000, "Lower n, the hazard or the follow-up.")
SIMULATED_CELLS = Limit("Rows x coefficients or classes", 2_000_000_000, "Lower n.")
