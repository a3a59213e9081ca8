"""Is a cure model justified? The Kaplan-Meier plateau, and the test of sufficient follow-up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cure.design import grouping
from sm_cure.design.response import Outcome
from sm_cure.estimation.follow_up import late_windows
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.exceptions import proportion
from sm_cure.models.base import CureModel
from sm_cure.results import intervals


def model_of(fitted: Any) -> CureModel:
    model = getattr(fitted, "model", fitted)
    if not isinstance(model, CureModel):
        raise ValueError(f"Pass a model or its results, not a {type(fitted).__name__}.")
    return model


def outcomes_by(fitted: Any, by: Any) -> dict[Any, Outcome]:
    """The outcome of a model's rows, whole or split by a column or an array."""
    study = model_of(fitted)._problem.study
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
