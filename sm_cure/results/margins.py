"""The results of `get_margeff`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure._types import Array
from sm_cure.exceptions import NotAvailableError, proportion
from sm_cure.inference.intervals import tail_chances
from sm_cure.integration.objective import Point
from sm_cure.prediction import margins
from sm_cure.prediction.fitted_estimate import FittedEstimate
from sm_cure.prediction.fitted_posterior import FittedPosterior
from sm_cure.prediction.margin_moves import MarginRequest, Moves
from sm_cure.results import summary
from sm_cure.results.attributes import ReadAsCopy

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class MarginalEffects:
    """Marginal effects on the cure rate, with the members of statsmodels' `DiscreteMargins`.

    Errors are by the delta method, with the covariates taken as fixed. A Bayesian fit gives posterior means,
    standard deviations, equal-tailed intervals and two-sided tail chances.

    Attributes
    ----------
    margeff : ndarray
        The effects, in the order of `names`. With `at="all"` it has a row for each patient, and no errors.
    names : list of str
    margeff_options : dict
        `at` and `method`.
    """

    margeff = ReadAsCopy[Array]()
    names = ReadAsCopy[list[str]]()
    margeff_options = ReadAsCopy[dict[str, str]]()

    def __init__(
        self,
        moves: Moves,
        names: list[str],
        margeff: Array,
        *,
        covariance: Array | None = None,
        degrees: float | None = None,
        draws: Array | None = None,
    ) -> None:
        self.margeff, self.names, self.margeff_options = (
            margeff,
            names,
            {"method": moves.method, "at": moves.at},
        )
        self._covariance, self._degrees, self._draws = covariance, degrees, draws

    def _reference(self) -> stats.rv_continuous:
        return stats.norm if self._degrees is None else stats.t(self._degrees)

    @property
    def margeff_cov(self) -> Array:
        """The covariance of the effects."""
        if self._covariance is None:
            raise NotAvailableError(
                "With at='all' there is only margeff: errors, tests and tables need another at."
            )
        return self._covariance.copy()

    @property
    def margeff_se(self) -> Array:
        """Their standard errors."""
        return np.sqrt(np.diag(self.margeff_cov).clip(0))

    @property
    def tvalues(self) -> Array:
        """Each effect over its standard error."""
        return self.margeff / np.where(self.margeff_se > 0, self.margeff_se, np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return (
            2 * self._reference().sf(abs(self.tvalues)) if self._draws is None else tail_chances(self._draws)
        )

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals of level 1 - alpha, with a row for each effect."""
        half = proportion("alpha", alpha) / 2
        if self._draws is not None:
            return np.quantile(self._draws, [half, 1 - half], axis=0).T
        reach = self._reference().isf(half) * self.margeff_se
        return np.column_stack([self.margeff - reach, self.margeff + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their errors, tests and intervals, under statsmodels' headings."""
        values = np.column_stack([self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)])
        letter = "z" if self._degrees is None else "t"
        columns = ["Std. Err.", letter, f"Pr(>|{letter}|)", "Conf. Int. Low", "Cont. Int. Hi."]  # sic
        table = pd.DataFrame(values, self.names, columns)
        table.insert(0, _HEADINGS[self.margeff_options["method"]], self.margeff)
        return table

    def summary(self, alpha: float = 0.05) -> summary.CureSummary:
        """The same as a statsmodels `Summary`."""
        table, options = self.summary_frame(alpha), self.margeff_options
        table.columns = [table.columns[0], "std err", *summary.test_columns(self._degrees is not None, alpha)]
        blocks = [
            summary.opening("Marginal Effects", {"Method": options["method"], "At": options["at"]}),
            summary.block("Cure rate; positive = more cures", table),
        ]
        remarks = (
            [] if self._draws is None else ["Posterior means, SDs, two-sided tail chances and intervals."]
        )
        return summary.CureSummary(blocks, remarks, [])


def at_estimate(request: MarginRequest, fit: FittedEstimate) -> MarginalEffects:
    moves = Moves(fit.problem, fit.requests.likelihood, request)
    if moves.at == "all":
        rows = margins.at_points(fit.problem, moves, [fit.point])
        return MarginalEffects(moves, list(rows), np.column_stack(list(rows.values())))
    found = margins.with_gradients(fit.problem, moves, fit.point)
    values = np.array([effect.value.item() for effect in found.values()])
    covariance = margins.covariance_of(list(found.values()), fit)
    return MarginalEffects(moves, list(found), values, covariance=covariance, degrees=fit.t_degrees)


def over_draws(request: MarginRequest, samples: list[tuple[FittedPosterior, list[Point]]]) -> MarginalEffects:
    """There are several `samples` if the number of latent classes is unknown."""
    tables = []
    for fit, points in samples:
        moves = Moves(fit.problem, fit.likelihood, request)
        found = margins.at_points(fit.problem, moves, points)
        tables.append(np.column_stack(list(found.values())))
    if moves.at == "all":
        return MarginalEffects(
            moves, list(found), np.sum(tables, axis=0) / sum(len(points) for _, points in samples)
        )
    draws = np.vstack(tables)
    return MarginalEffects(
        moves, list(found), draws.mean(axis=0), covariance=np.atleast_2d(np.cov(draws.T)), draws=draws
    )
