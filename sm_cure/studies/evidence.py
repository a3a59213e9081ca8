"""Is a cure model justified? The survival curve's plateau, and the test of sufficient follow-up."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array, Column
from sm_cure.design import grouping
from sm_cure.design.response import Outcome
from sm_cure.exceptions import issue, proportion
from sm_cure.inference import intervals
from sm_cure.inference.follow_up.excess import has_background
from sm_cure.inference.follow_up.notes import background_notes
from sm_cure.inference.follow_up.plateau import Plateau
from sm_cure.inference.follow_up.windows import late_windows
from sm_cure.models.base import CureModel
from sm_cure.results.base import FittedModel


def model_of(fitted: CureModel | FittedModel) -> CureModel:
    model = getattr(fitted, "model", fitted)
    if not isinstance(model, CureModel):
        raise ValueError(f"Pass a model or its results, not a {type(fitted).__name__}.")
    return model


def _groups(fitted: CureModel | FittedModel, by: Column | None) -> dict[Hashable, Array | slice]:
    """Which people are in each group."""
    study = model_of(fitted).internals.problem.study
    if by is None:
        return {"all": slice(None)}
    groups = grouping.labels([pd.Series(study.table.per_row(by, "by"))])
    if (groups.codes < 0).any() or len(groups.categories) > 100:
        raise ValueError("by must have no missing values, and at most 100 levels.")
    codes = groups.codes
    if study.people is not None:
        study.people.require(study.people.changes(codes), study.frame.index, "by changes")
        codes = codes[study.people.first]
    return {level: codes == at for at, level in enumerate(groups.categories)}


def outcomes_by(fitted: CureModel | FittedModel, by: Column | None) -> dict[Hashable, Outcome]:
    """The outcome of a model's rows, whole or split by a column or an array, for Kaplan-Meier curves."""
    if model_of(fitted).internals.problem.study.outcome.upper is not None:
        raise ValueError("The Kaplan-Meier estimate needs exact or right-censored times, not Interval(...).")
    everyone = model_of(fitted).internals.problem.study.outcome_by_person
    return {level: everyone.take(people) for level, people in _groups(fitted, by).items()}


def _limits(found: Plateau, group: Outcome, everyone: Outcome, alpha: float) -> tuple[float, float]:
    if found.std_err == 0:  # no events
        # Clopper and Pearson's limit, from those who were watched whenever any group had an event.
        time, event = everyone.exact()
        watched = (group.time >= time[event].max()) & (group.starts() <= time[event].min())
        number = group.weights @ watched
        return (alpha / 2) ** (1 / number) if number else 0.0, 1.0
    if not found.estimate > 0:
        return found.estimate, np.nan
    # Chance can take net survival above 1, which the log-log scale has no room for.
    scale = "positive" if has_background(group) else "survival"
    lower, upper = intervals.wald(found.estimate, found.std_err, scale, alpha)
    return min(float(lower), 1.0), min(float(upper), 1.0)


def plateau(model: CureModel | FittedModel, by: Column | None = None, alpha: float = 0.05) -> pd.DataFrame:
    """The height of the survival curve after its last drop: a cure rate that needs no model, if follow-up suffices.

    Parameters
    ----------
    model
        A model or its results; its rows and outcome are used.
    by : str or array_like, optional
        A column that splits the rows into groups.
    alpha : float
        The intervals have level 1 - alpha.

    Returns
    -------
    DataFrame
        `estimate`, `std_err`, `lower`, `upper`; the `last_event`; the end of `follow_up`; and the number
        `censored_after` the last event, on whom the plateau rests.

    Notes
    -----
    The curve is Kaplan and Meier's, with Greenwood's interval on the log-log scale. A group with no events
    has an exact binomial lower limit. A curve that falls to 0 has no standard error or upper limit.

    With delayed entry, the estimate is for those who are event-free when the group's first patient enters. If
    the curve falls to 0 before most have entered, it starts afresh there, with a `FollowUpWarning`.

    With `Interval(...)`, the curve is Turnbull's, and `last_event` closes the last interval in which it drops.

    With `background_hazard`, the curve is net survival: Pohar Perme's if the rates come from a life table, and
    otherwise that of an excess hazard which all rows of a group share. One above 1 is reported as 1.
    `last_event` is then the time at which it is read: when nine tenths of the risk set are gone, or later if
    there are excess deaths after that. `censored_after` counts all who are followed beyond that time.
    """
    groups, rows, alpha = _groups(model, by), {}, proportion("alpha", alpha)
    study = model_of(model).internals.problem.study
    everyone, ageing = study.outcome_by_person, study.ageing
    if ageing is not None and study.people is not None:
        ageing = ageing[study.people.first]
    for level, people in groups.items():
        outcome = everyone.take(people)
        found = Plateau.of(outcome, None if ageing is None else ageing[people])
        subject = "The plateau" if by is None else f"The plateau of group {level}"
        issue((category, f"{subject} {text}") for category, text in found.caveats)
        lower, upper = _limits(found, outcome, everyone, alpha)
        rows[level] = {
            "estimate": float(np.minimum(found.estimate, 1)),
            "std_err": found.std_err,
            "lower": lower,
            "upper": upper,
            "last_event": found.last_event,
            "follow_up": found.follow_up,
            "censored_after": found.censored_after,
        }
    issue(background_notes(everyone))
    return pd.DataFrame.from_dict(rows, "index")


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


def follow_up_test(model: CureModel | FittedModel, ratio: float = 0.5) -> FollowUpTest:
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

    Notes
    -----
    With delayed entry, follow-up starts when ten patients are at risk (or half of the most that ever are).

    With `Interval(...)`, an event is shared among the stretches that its interval meets, and the test allows
    for what is lost by not knowing its time.

    With `background_hazard`, the hazard is the excess hazard, and `events` and `expected` count excess deaths.
    Chance can make `events` negative.

    A `cure_threshold` is an assumption and no evidence, so it does not change the test.
    """
    outcome = model_of(model).internals.problem.study.outcome_by_person
    windows = pd.DataFrame(map(asdict, late_windows(outcome, proportion("ratio", ratio))))
    issue(background_notes(outcome))
    return FollowUpTest(min(1.0, len(windows) * float(windows["pvalue"].min())), windows)
