"""The results of a penalised fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_cure.estimation.regularized.penalty import slopes
from sm_cure.exceptions import issue
from sm_cure.inference import baseline_table
from sm_cure.inference.regularized import RegularizedState
from sm_cure.inference.state import weighted_rows
from sm_cure.prediction.fitted_regularized import NO_ERRORS, FittedRegularized
from sm_cure.results import meanings, summary
from sm_cure.results.attributes import ReadAsCopy, Refused, detached
from sm_cure.results.base import FittedModel
from sm_cure.results.interface import Model

if TYPE_CHECKING:
    from sm_cure.results.fitted import CureResults

_SELECTED = (
    "These terms were chosen by a penalised fit to the same data. The standard errors, intervals and p-values ignore "
    "that selection, so they overstate the evidence, and the estimates tend to be too large."
)


class RegularizedResults(FittedModel):
    """What `fit_regularized` returns. It predicts, scores and saves like any fit, but has no standard errors.

    In `standardize` and `contrast`, the errors and limits are NaN.

    Attributes
    ----------
    params : Series
        On the user's scale. A slope that the lasso has left out is exactly 0.
    alpha : dict
        The penalty in each submodel.
    L1_wt : float
    objective : float
        What was minimised: -llf / n, plus the penalty.
    llf : float
        The log-likelihood, without the penalty.
    df_modelwc : float
        The effective number of parameters. For the lasso, that is the number in use; a ridge penalty lowers it.
    aic, bic : float
        From `llf` and `df_modelwc`.
    converged : bool
        The optimality conditions hold, at a point that is no saddle.
    mle_retvals : dict
        `converged`, `iterations`, and the largest `violation` of those conditions.
    """

    internals: FittedRegularized
    alpha = ReadAsCopy[dict[str, float]]()
    mle_retvals = ReadAsCopy[dict[str, Any]]()

    bse = Refused(NO_ERRORS)
    tvalues = Refused(NO_ERRORS)
    pvalues = Refused(NO_ERRORS)
    cov_params = Refused(NO_ERRORS)
    conf_int = Refused(NO_ERRORS)  # type: ignore[assignment]
    get_prediction = Refused(NO_ERRORS)  # type: ignore[assignment]
    get_margeff = Refused(NO_ERRORS)  # type: ignore[assignment]
    table = Refused(NO_ERRORS)  # type: ignore[assignment]

    def __init__(self, model: Model, state: RegularizedState) -> None:
        self._belong_to(model)
        problem = model.internals.problem
        self.internals = FittedRegularized(problem, state)
        self.params, self.nobs = pd.Series(state.params, state.names), len(problem.study.outcome)
        self.alpha, self.L1_wt, self.objective = state.alpha, state.l1_share, state.objective
        self.llf, self.df_modelwc, self.converged = state.llf, state.df, state.converged
        self.aic = 2 * state.df - 2 * state.llf
        self.bic = float(np.log(weighted_rows(problem)) * state.df - 2 * state.llf)
        self.mle_retvals = {name: getattr(state, name) for name in ("converged", "iterations", "violation")}

    @property
    def selected(self) -> dict[str, list[str]]:
        """Each submodel's terms that have a coefficient other than 0."""
        problem, params = self.internals.problem, self.internals.state.params
        found = {}
        for key, index in problem.model.coefficients.items():
            terms = problem.study.predictors[key].matrix.terms
            found[key] = [
                name for name, own in terms.items() if name != "Intercept" and params[index[own]].any()
            ]
        return found

    def refit(self, **options: Any) -> CureResults:
        """Fit the `selected` terms without a penalty. A factor comes whole if any of its levels was chosen.

        The refit's intervals and p-values ignore the selection, and a `SelectionWarning` says so.

        Parameters
        ----------
        **options
            Arguments of `fit`.

        Returns
        -------
        CureResults
        """
        internals = self.model.internals.with_terms(self.selected).internals
        fit, note = internals.model.fit(**options), ("SelectionWarning", _SELECTED)
        issue([note])
        return internals.estimated(replace(fit.internals.state, notes=[*fit.internals.state.notes, note]))

    def ratios(self) -> pd.DataFrame:  # type: ignore[override]
        """The `kind` and `estimate` of each odds, hazard or time ratio. The penalty has shrunk them toward 1."""
        with np.errstate(over="ignore"):
            table = pd.DataFrame(
                {"kind": meanings.ratio_kinds(self.internals.problem), "estimate": np.exp(self.params)}
            )
        return table[table["kind"].notna()]

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline at covariates 0, as for an ordinary fit, but with NaN for its errors and limits."""
        fit = self.internals
        if fit.problem.model.baseline.has_density:
            return super().baseline
        return detached(baseline_table.cox_table(fit.problem, fit.point, None, 0.05))

    def _facts(self, alpha: float) -> dict[str, object]:
        method = {0: "Ridge", 1: "Lasso"}.get(self.L1_wt, f"Elastic net, L1_wt={self.L1_wt:g}")  # type: ignore[call-overload]
        return {
            "Method": method,
            **{f"Alpha, {key}": f"{value:.4g}" for key, value in self.alpha.items()},
            "Converged": self.converged,
            **summary.data_facts(self.internals.problem),
            "Log-Likelihood": f"{self.llf:.3f}",
            "Effective df": f"{self.df_modelwc:.4g}",
            "BIC": f"{self.bic:.3f}",
        }

    def _coefficients(self, alpha: float) -> pd.DataFrame:
        return self.params.to_frame("Coef.")

    def _remarks(self) -> list[str]:
        params = self.internals.state.params
        counts = [
            f"{np.count_nonzero(params[index])} of {len(index)} in the {key}"
            for key, index in slopes(self.internals.problem).items()
        ]
        return [
            f"Slopes other than 0: {'; '.join(counts)}.",
            NO_ERRORS[0].upper() + NO_ERRORS[1:],
            *summary.data_remarks(self.internals.problem),
        ]

    def summary(
        self, title: str | None = None, *, yname: str | None = None, xname: Sequence[str] | None = None
    ) -> summary.CureSummary:
        """The fit as a header and one table per submodel. Slopes that are 0 are left out.

        Parameters
        ----------
        title, yname : str, optional
            The title, and what to call the outcome.
        xname : sequence of str, optional
            A name for each of `params`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        problem = self.internals.problem
        shown = (self.params != 0).to_numpy() | (np.array(problem.model.layout.kinds) != "coefficient")
        opening = summary.opening(title or f"{type(self.model).__name__} Results", self._header(0.05, yname))
        blocks = summary.coefficient_blocks(problem, self.params.to_frame("coef"), xname, shown)
        return summary.CureSummary([opening, *blocks], self._remarks(), self.notes)
