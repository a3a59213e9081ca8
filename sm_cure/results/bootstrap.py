"""The results of `bootstrap`."""

from __future__ import annotations

import pandas as pd

from sm_cure.exceptions import proportion
from sm_cure.results.attributes import ReadAsCopy


class BootstrapResults:
    """Bootstrap replicates. Like statsmodels' result, it unpacks as `mean, std, draws`.

    Attributes
    ----------
    draws : DataFrame
        The estimates of each replicate that succeeded, indexed by its number.
    failures : Series
        The reason for each replicate that did not.
    """

    draws = ReadAsCopy[pd.DataFrame]()
    failures = ReadAsCopy[pd.Series]()

    def __init__(self, draws: pd.DataFrame, failures: pd.Series) -> None:
        self.draws, self.failures = draws, failures

    @property
    def params(self) -> pd.Series:
        """The replicates' means."""
        return self.draws.mean()

    @property
    def bse(self) -> pd.Series:
        """The replicates' standard deviations."""
        return self.draws.std()

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return len(self.failures)

    def cov_params(self) -> pd.DataFrame:
        """The replicates' covariance."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals of level 1 - alpha."""
        half = proportion("alpha", alpha) / 2
        return self.draws.quantile([half, 1 - half]).T.set_axis([0, 1], axis=1)

    def __len__(self) -> int:
        return 3

    def __getitem__(self, position: int) -> pd.Series | pd.DataFrame:
        return (self.params, self.bse, self.draws)[position]

    def __repr__(self) -> str:
        return (
            f"{len(self.draws)} replicates, {self.n_failed} "
            f"failed\n{pd.DataFrame({'mean': self.params, 'std': self.bse})}"
        )
