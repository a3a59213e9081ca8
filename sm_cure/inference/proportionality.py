"""The score test of proportional hazards, and Schoenfeld's residuals, under the fit's own likelihood.

The alternative adds gamma g(t) to each coefficient (Grambsch and Therneau 1994). Its score U and information I come
from the whole likelihood, so they allow for who may be cured, for random effects and for gaps. With every other
parameter and any Cox baseline eliminated, the statistic is U' I^-1 U. Without a cure fraction, that is cox.zph's.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design.response import Outcome
from sm_cure.estimation.information import Reduced, reduce
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.estimation.starts import row_arrays
from sm_cure.exceptions import NotAvailableError, choose, issue, listing
from sm_cure.inference.covariance import cluster_totals
from sm_cure.inference.estimate import Estimate
from sm_cure.inference.state import unit_clusters
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.drift import Drift, DriftingCox, DriftingSmooth
from sm_cure.likelihood.structures import PromotionTime

TRANSFORMS = ("km", "rank", "identity", "log")
_NO_INFORMATION = 1e-7


def time_scale(outcome: Outcome, transform: str) -> tuple[Array, Array]:
    """The distinct event times, and g at each. "km" is one less the Kaplan-Meier curve just before."""
    time, event = outcome.exact()
    times = np.unique(time[event])
    match choose("transform", transform, TRANSFORMS):
        case "km":
            return times, 1 - KaplanMeier.of(outcome).survival(np.append(-1, times[:-1]))
        case "rank":
            order = np.argsort(time)
            total = np.append(0, np.cumsum(outcome.weights[order]))
            below, through = (total[np.searchsorted(time[order], times, side)] for side in ("left", "right"))
            return times, (below + through) / 2
        case "log" if times[0] == 0:
            raise ValueError("transform='log' cannot take an event at time 0.")
    return times, np.log(times) if transform == "log" else times


def _tested_submodel(fit: Estimate, what: str) -> str:
    """The latency; or the incidence, if that is where a promotion-time model has all its hazard ratios."""
    model, state, predictors = fit.problem.model, fit.state, fit.problem.study.predictors
    key = "latency"
    if isinstance(model.structure, PromotionTime) and Feature.LATENCY not in fit.problem.features:
        key = "incidence"
    if model.classes is not None or model.marker is not None:
        reason = "it covers CureMixture and CurePromotionTime"
    elif state.method == "reml" or state.priors is not None:
        reason = "it needs a maximum of the likelihood. Refit with method='ml', and without priors"
    elif any(category == "ConvergenceWarning" for category, _ in state.notes):
        reason = "the fit has not converged"
    elif key == "latency" and model.baseline.effect == "time":
        reason = "this baseline's coefficients act on time. Use 'cox', Piecewise(...) or 'weibull'"
    elif len(predictors[key].matrix.names) <= predictors[key].matrix.intercept:
        reason = f"the {key} has no covariates"
    else:
        return key
    raise NotAvailableError(f"{what} is not available: {reason}.")


class Proportionality:
    """The derivatives of one fit's likelihood in gamma. `what` names the request in an error."""

    def __init__(self, fit: Estimate, what: str, transform: str = "km") -> None:
        self.fit, self.key, problem = fit, _tested_submodel(fit, what), fit.problem
        self.matrix, model, outcome = (
            problem.study.predictors[self.key].matrix,
            problem.model,
            problem.sample.outcome,
        )
        times, g = time_scale(outcome, transform)
        events = outcome.weights * outcome.exact()[1]
        self.design, size = row_arrays(fit.likelihood)[self.key], len(model.layout)
        self.drift = Drift(
            self.key,
            centre=events @ self.design / events.sum(),
            index=size + np.arange(self.design.shape[1] + 1),
            times=times,
            g=(g - g.mean()) / (g.std() or 1),
        )
        self.point = Point(np.append(fit.point.x, 0 * self.drift.index), fit.point.jumps)
        self.baseline: DriftingCox | DriftingSmooth
        if fit.point.jumps is None:
            exact = Outcome(*outcome.exact(), outcome.weights, stratum=outcome.stratum)
            self.baseline = DriftingSmooth(model, exact, self.drift, self.point.x)
            if isinstance(model.structure, PromotionTime) and self.key == "incidence":
                model = replace(model, structure=replace(model.structure, normalised=True))
        else:
            self.baseline = DriftingCox(model.baseline, self.drift, fit.point.jumps)
        fitted = fit.likelihood
        self.likelihood = Likelihood(
            replace(model, baseline=self.baseline), problem.sample, fitted.levels, fitted.seed, fitted
        )
        self.likelihood.adapt(self.point, 1e-4)
        self.out = self.likelihood.evaluate(self.point, 2)

    @cached_property
    def _risk_sums(self) -> Array:
        """For each step, the derivative of the log-likelihood in its jump, with each row's share times its x."""
        steps, cross = self.baseline.steps, self.out.step_cross[self.baseline.offset :, self.drift.index]
        return steps.running((cross if steps.means is None else steps.means.T @ cross)[1:], backward=True)

    def _reduced(self) -> Reduced:
        """Any Cox baseline eliminated. B moves with its jumps, by g times each."""
        out, baseline = self.out, self.baseline
        if not isinstance(baseline, DriftingCox):
            return Reduced(out.score, -out.hessian)
        own = out.first_steps(baseline.offset)
        in_sums = baseline.steps.rise_matrix().T @ (baseline.g[:, None] * self._risk_sums)
        own.step_cross[1 : len(in_sums) + 1, self.drift.index] += in_sums
        return reduce(own, self.fit.problem.model.baseline, self.point.jumps, exact=True)

    def _empirical_variance(self, reduced: Reduced, efficient: Array) -> Array:
        fit, state = self.fit, self.fit.state
        scores, steps = self.likelihood.tape_scores(self.point)[0], fit.likelihood.unit_scores(fit.point)[1]
        if steps is not None and reduced.response is not None:
            scores = scores - steps @ reduced.response
        clusters = unit_clusters(fit.problem, state.clusters, state.cluster_factor)
        by_cluster = cluster_totals(fit.likelihood, clusters) @ (scores @ efficient)
        return by_cluster.T @ by_cluster

    def test(self) -> pd.DataFrame:
        reduced, size, gamma = self._reduced(), len(self.fit.point.x), self.drift.index[:-1]
        # The moves in gamma, with the other parameters following to their best values.
        efficient = np.eye(len(self.point.x))[:, gamma]
        efficient[:size] = -self.fit.local.covariance() @ reduced.information[:size, gamma]
        score, information = reduced.score @ efficient, efficient.T @ reduced.information @ efficient
        variances = {"": information}
        if self.fit.state.cov_type in ("HC0", "cluster"):
            variances["robust_"] = self._empirical_variance(reduced, efficient)
        if np.linalg.eigvalsh(information)[0] < -_NO_INFORMATION:  # as a mixture's can be, far from the null
            variances[""] = self._empirical_variance(reduced, efficient)
        columns = np.arange(len(gamma))
        terms = {term: columns[own] for term, own in self.matrix.terms.items() if term != "Intercept"}
        rows = {}
        for term, own in (terms | {"overall": columns}).items():
            spread = np.linalg.svd(self.design[:, own] - self.drift.centre[own], full_matrices=False)
            basis = np.eye(len(gamma))[:, own] @ spread[2][spread[1] > 1e-8 * spread[1].max()].T
            row: dict[str, float] = {"df": basis.shape[1]}
            for name, variance in variances.items():
                statistic = _quadratic(score @ basis, basis.T @ variance @ basis)
                row |= {f"{name}statistic": statistic, f"{name}pvalue": stats.chi2.sf(statistic, row["df"])}
            rows[term] = row
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("term")
        if len(lost := table.index[table.isna().any(axis=1)]):
            text = f"The data say too little of how the effect of {listing(lost)} changes with time to test that."
            issue([("BoundaryWarning", text)])
        return table[["statistic", "df", *table.columns[2:]]]

    def schoenfeld(self) -> tuple[pd.DataFrame, Array]:
        """Each event's covariates, less their mean over the risk set as the likelihood weights it; and its weight."""
        problem, steps, sums = self.fit.problem, self.baseline.steps, self._risk_sums
        outcome = problem.sample.outcome
        if problem.model.covariates or outcome.upper is not None or outcome.background is not None:
            raise NotAvailableError(
                "Schoenfeld residuals need complete covariates and exact times, and no background_hazard. "
                "ph_test does not."
            )
        events = np.flatnonzero(outcome.event)
        position = steps.exit_position(outcome.time, outcome.event, outcome.stratum)[events]
        if self.baseline.ties == "grouped":  # the events of one time share its score
            assert self.point.jumps is not None
            values = (sums[:, :-1] * (self.point.jumps / steps.counts)[:, None])[position - 1]
        else:
            means = np.column_stack([steps.with_means(own) for own in (sums[:, :-1] / sums[:, -1:]).T])
            values = self.design[events] - self.drift.centre - means[position]
        stratum = 0 * events if outcome.stratum is None else outcome.stratum[events]
        order = np.lexsort([problem.sample.order[events], outcome.time[events], stratum])
        table = pd.DataFrame(
            values * self.matrix.scale, pd.Index(outcome.time[events], name="time"), self.matrix.names
        )
        return table.iloc[order, int(self.matrix.intercept) :], outcome.weights[events][order]


def _quadratic(score: Array, variance: Array) -> float:
    """score' variance^-1 score; NaN unless the variance is positive definite."""
    values, vectors = np.linalg.eigh(variance)
    return float(np.sum((score @ vectors) ** 2 / values)) if values[0] > _NO_INFORMATION else np.nan
