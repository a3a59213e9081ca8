"""Is a cure model justified? The Kaplan-Meier plateau, sufficient follow-up, and the test against no cure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cure.design import grouping
from sm_cure.design.formula import sides
from sm_cure.design.response import Outcome
from sm_cure.estimation.follow_up import late_windows
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.exceptions import proportion
from sm_cure.likelihood.steps import Piecewise
from sm_cure.models.base import CureModel
from sm_cure.models.mixture import CureMixture
from sm_cure.results import intervals
from sm_cure.studies.comparison import LikelihoodRatioTest, ratio_test
from sm_cure.studies.grids import quiet_fit


def _model(fitted: Any) -> CureModel:
    model = getattr(fitted, "model", fitted)
    if not isinstance(model, CureModel):
        raise ValueError(f"Pass a model or its results, not a {type(fitted).__name__}.")
    return model


def outcomes_by(fitted: Any, by: Any) -> dict[Any, Outcome]:
    """The outcome of a model's rows, whole or split by a column or an array."""
    study = _model(fitted)._problem.study
    if study.outcome.upper is not None:
        raise ValueError("The Kaplan-Meier estimate needs exact or right-censored times, not Interval(...).")
    if by is None:
        return {"all": study.outcome}
    groups = grouping.labels(("by",), pd.DataFrame({"by": study.table.per_row(by, "by")}), {})
    if (groups.codes < 0).any() or len(groups.categories) > 100:
        raise ValueError("by must have no missing values, and at most 100 levels.")
    return {level: study.outcome.take(groups.codes == at) for at, level in enumerate(groups.categories)}


def plateau(model: Any, by: Any = None, alpha: float = 0.05) -> pd.DataFrame:
    """The Kaplan-Meier estimate after the last event: a cure rate that needs no model, if follow-up suffices.

    Parameters
    ----------
    model
        A model or its results; its rows and outcome are used.
    by : str or array_like, optional
        A column that splits the rows into groups.
    alpha : float
        Greenwood's intervals, on the log-log scale, have level 1 - alpha.

    Returns
    -------
    DataFrame
        `estimate`, `std_err`, `lower`, `upper`; the `last_event`; the end of `follow_up`; and the number
        `censored_after` the last event, on whom the plateau rests.
    """
    rows = {}
    for level, outcome in outcomes_by(model, by).items():
        curve, end = KaplanMeier.of(outcome), outcome.time.max()
        estimate, last = curve.survival(end), curve.times[-1] if len(curve.times) else np.nan
        std_err = estimate * np.sqrt(curve.log_variance(end)) if estimate else np.nan
        limits = map(float, intervals.wald(estimate, std_err, "survival", alpha))
        rows[level] = estimate, std_err, *limits, last, end, outcome.weights[~(outcome.time <= last)].sum()
    return pd.DataFrame.from_dict(
        rows, "index", columns=[*intervals.COLUMNS, "last_event", "follow_up", "censored_after"]
    )


@dataclass(frozen=True)
class FollowUpTest:
    """The result of `follow_up_test`.

    Attributes
    ----------
    pvalue : float
        Small if follow-up is sufficient.
    windows : DataFrame
        For each final stretch of follow-up: its `start`, its `events`, the number `expected` at the average
        hazard, and its own `pvalue`.
    """

    pvalue: float
    windows: pd.DataFrame


def follow_up_test(model: Any, ratio: float = 0.5) -> FollowUpTest:
    """Test the null hypothesis that follow-up is too short: that the hazard has not died away by its end.

    Under the null, the hazard in each of the last half, quarter and tenth of follow-up is at least `ratio`
    times its average over all of follow-up. Each stretch gets a one-sided Poisson test, with Bonferroni's
    correction. Unlike Maller and Zhou's test, this one does not take thinning data for a plateau. No test
    can tell cure from a hazard that falls steeply without reaching 0, such as a Weibull's of shape under 0.4.

    Parameters
    ----------
    model
        A model or its results; its rows and outcome are used.
    ratio : float
        Smaller values demand a flatter plateau.

    Returns
    -------
    FollowUpTest
    """
    outcome = outcomes_by(model, None)["all"]
    if outcome.background is not None:
        raise ValueError(
            "follow_up_test does not support background_hazard: all-cause survival has no plateau."
        )
    windows = pd.DataFrame(late_windows(outcome))
    windows["pvalue"] = special.gammaincc(
        windows["events"] + 1, proportion("ratio", ratio) * windows["expected"]
    )
    return FollowUpTest(min(1.0, len(windows) * float(windows["pvalue"].min())), windows)


def cure_test(model: Any, baseline: str | None = None) -> LikelihoodRatioTest:
    """The likelihood-ratio test of a cure fraction against `cure=False`.

    The alternative is a mixture with one cure fraction for everyone: under the null, incidence coefficients
    would be undefined. That fraction is then on its boundary, and the statistic follows the 50:50 mixture of
    chi-squared(0) and chi-squared(1) (Maller and Zhou, 1996). The test trusts the baseline's shape: a tail
    that is heavier than the baseline allows also looks like cure.

    Parameters
    ----------
    model
        A model or its results. Both fits use its rows, with its latency terms (for a promotion-time or
        joint model, its cure terms) in the latency.
    baseline : str, optional
        A parametric baseline; by default the model's. A Cox or piecewise baseline can imitate a plateau by
        itself, so such a model needs this argument.

    Returns
    -------
    LikelihoodRatioTest
    """
    model = _model(model)
    own, baseline = model._options, baseline or model._options["baseline"]
    if baseline == "cox" or isinstance(baseline, Piecewise):
        raise ValueError(
            "cure_test needs a parametric baseline, such as baseline='weibull': a flexible one can imitate cure."
        )
    if "time_varying" in model._table.others:
        raise ValueError("cure_test does not support time-varying covariates.")
    left, right = sides(own["formula"])
    preferred = own["cure"] if "transform" in own and isinstance(own["cure"], str) else own["latency"]
    if "transform" in own and own["cure"] is not False and not isinstance(own["cure"], str):
        preferred = None
    options = {
        "formula": f"{left} ~ {sides(preferred)[1] if preferred else right} + 1",
        "latency": None,
        "baseline": baseline,
    }
    options |= {
        "link": "logit",
        "tail": None,
        "cure_threshold": None,
        **{k: own.get(k) for k in ("covariates", "missingness")},
    }
    null, alternative = (
        quiet_fit({}, CureMixture._from_table({**options, "cure": cure}, model._table))
        for cure in (False, "~ 1")
    )
    if any(category == "ConvergenceWarning" for state in (null, alternative) for category, _ in state.notes):
        raise ValueError("cure_test has no answer: one of its two fits did not converge.")
    return ratio_test(alternative.llf - null.llf, 1, 1)
