"""The height at which a nonparametric survival curve ends, for each form of data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sm_cure.design.life.backgrounds import Ageing
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.exceptions import Note
from sm_cure.inference.follow_up.excess import NetSurvival, has_background
from sm_cure.inference.follow_up.pohar_perme import PoharPerme
from sm_cure.inference.follow_up.risk_set import RiskSet, after, observed
from sm_cure.inference.follow_up.turnbull import Turnbull

_FEW_ON_PLATEAU = 20


@dataclass(frozen=True)
class Plateau:
    """A row of `sm_cure.plateau`. The text of each of the `caveats` continues "The plateau ..."."""

    estimate: float
    std_err: float
    last_event: float
    follow_up: float
    censored_after: float
    caveats: list[Note] = field(default_factory=list)

    @classmethod
    def of(cls, outcome: Outcome, ageing: Ageing | None = None) -> Plateau:
        """With the rows' `ageing`, net survival is Pohar Perme's."""
        rows, outcome = outcome, observed(outcome)
        if not len(outcome):
            return cls(np.nan, np.nan, np.nan, np.nan, 0.0)
        if outcome.n_events == 0:
            return cls(1.0, 0.0, np.nan, outcome.time.max(), outcome.weights.sum())
        if outcome.upper is not None and np.isfinite(outcome.upper).any():
            return _from_intervals(outcome)
        outcome, caveats = (outcome, []) if outcome.entry is None else _restarted(outcome)
        found = _net(outcome) if has_background(outcome) and outcome.time.any() else _kaplan_meier(outcome)
        if ageing is not None and found.estimate > 0 and outcome.time.any():
            caveats = caveats + _dominated(rows, ageing, found.last_event)
            curve = PoharPerme.of(rows, ageing, outcome.starts().min(), found.last_event)
            at = curve.position(found.last_event)
            estimate = float(curve.survival[at])
            found = replace(
                found, estimate=estimate, std_err=estimate * float(np.sqrt(curve.log_variance[at]))
            )
        return replace(found, caveats=caveats)


def _restarted(outcome: Outcome) -> tuple[Outcome, list[Note]]:
    """Drop the follow-up before a thin early risk set dies out, which would hold the curve at 0 for good."""
    curve, caveats = KaplanMeier.of(outcome), []
    emptied = curve.times[curve.at_risk <= curve.events * (1 + 1e-9)]
    entry, half = outcome.starts(), outcome.weights.sum() / 2
    early = [time for time in emptied if outcome.weights @ ((entry >= time) & (entry > 0)) > half]
    if early:
        outcome = after(outcome, early[-1])
        text = (
            f"is for those who are event-free at time {early[-1]:g}. All who were at risk then had the event, "
            "before most patients had entered, so the curve starts afresh there."
        )
        caveats.append(("FollowUpWarning", text))
    # A gap before the first event only delays the start.
    first_event = outcome.time[outcome.event].min(initial=np.inf)
    gaps = [gap for gap in RiskSet.of(outcome).gaps() if gap[0] >= first_event]
    if gaps:
        low, high = max(gaps, key=lambda gap: gap[1] - gap[0])
        text = f"counts no events between times {low:g} and {high:g}, when nobody was at risk. It may be too high."
        caveats.append(("FollowUpWarning", text))
    return outcome, caveats


def _dominated(outcome: Outcome, ageing: Ageing, time: float) -> list[Note]:
    """Warn if a few very old patients outweigh the rest. Until they die, the standard error does not show it."""
    at_risk = (outcome.starts() < time) & (outcome.time >= time)
    if not at_risk.any():
        return []
    weights, own = outcome.weights[at_risk], ageing[at_risk]
    counts = np.exp(own.cumulative(np.full((1, 1), time)) * own.smr)[:, 0]
    effective = (weights @ counts) ** 2 / (weights @ counts**2)  # Kish's sample size
    if effective >= min(_FEW_ON_PLATEAU, weights.sum() / 4):
        return []
    text = (
        f"rests on a few patients who have far outlived their life table: the {weights.sum():g} at risk count as "
        f"{effective:.2g}. Pohar Perme's estimate is then erratic, whatever its interval says. Leave out the oldest "
        "patients, or censor follow-up earlier."
    )
    return [("FollowUpWarning", text)]


def _kaplan_meier(outcome: Outcome) -> Plateau:
    curve, end = KaplanMeier.of(outcome), outcome.time.max()
    last = curve.times[-1] if len(curve.times) else np.nan
    later = outcome.weights[~(outcome.time <= last)].sum()
    if (curve.at_risk <= curve.events * (1 + 1e-9)).any():
        return Plateau(0.0, np.nan, last, end, later)
    estimate = float(curve.survival(end))
    return Plateau(estimate, estimate * float(np.sqrt(curve.log_variance(end))), last, end, later)


def _net(outcome: Outcome) -> Plateau:
    net = NetSurvival.of(outcome)
    later = outcome.weights[outcome.time > net.time].sum()
    return Plateau(
        net.estimate, net.estimate * np.sqrt(net.log_variance), net.time, outcome.time.max(), later
    )


def _from_intervals(outcome: Outcome) -> Plateau:
    assert outcome.upper is not None
    curve, bounded = Turnbull.of(outcome), np.isfinite(outcome.upper)
    estimate, last = curve.plateau, curve.drops[-1]
    # Someone found event-free at the visit that closes the last interval is on the plateau too.
    closes_interval = last not in outcome.time[outcome.event]
    beyond = outcome.time >= last if closes_interval else outcome.time > last
    later = outcome.weights[beyond & ~bounded & ~outcome.event].sum()
    end = np.where(bounded, outcome.upper, outcome.time).max()
    caveats = []
    if not curve.converged:
        caveats.append(("ConvergenceWarning", "is not final: Turnbull's iteration did not converge."))
    # Must some event have been in the last drop, and not in an earlier one?
    seen = len(curve.drops) < 2 or outcome.time[bounded | outcome.event].max() >= curve.drops[-2]
    if later < _FEW_ON_PLATEAU and not seen:
        text = (
            f"rests on {later:g} patients, and its last drop is inferred from wide intervals alone. Turnbull's "
            "curve then tends to end far too low, whatever its interval says."
        )
        caveats.append(("FollowUpWarning", text))
    return Plateau(
        estimate, np.sqrt(curve.plateau_variance()) if estimate else np.nan, last, end, later, caveats
    )
