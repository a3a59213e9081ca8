"""The predictions to ask of a variant: every quantity, for every kind of patient and population."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .curve import QUANTITIES
from .outputs import Output
from .twin import Values

EFFECTS = ["typical", "population", "cluster"]
LEVELS = {"uncured_quantile": 0.3, "quantile": 0.12, "time_to_cure": 0.9}


@dataclass(frozen=True)
class Whom:
    """The method to call, and the arguments that say whom it is for."""

    label: str
    method: str
    new: pd.DataFrame | None
    options: dict = field(default_factory=dict)
    at: dict | None = None
    weights: np.ndarray | None = None


def treatment(design):
    return "z1" if design.is_joint else "trt" if "trt" in design.formula else "x"


def landmarks(design):
    """A time to condition on, and times before and after it. None is an event time."""
    early, given, middle, late = np.quantile(design.time[design.event], [0.1, 0.25, 0.55, 0.9]) * 1.0137
    return given * 1.01, np.array([early, middle * 1.02, late * 1.03, 1.2 * design.time.max()])


def chosen_rows(design):
    """Two fitted rows: with gaps if there are any, with several visits or doses, or from clusters of several rows."""
    data = design.data
    if design.modelled:
        return [np.flatnonzero(data[name].isna())[at] for at, name in enumerate(design.modelled)]
    if design.is_joint:
        visits = design.options["visits"]
        ids = (
            visits["id"][visits["y"].isna()] if visits["y"].isna().any() else visits["id"][visits["t"] > 0.8]
        )
        return list(pd.Index(data["id"]).get_indexer(ids.unique()[[0, 2]]))
    if design.person:
        return list(np.flatnonzero(data.groupby(design.person).cumcount() == 2)[[1, -2]])
    if "enum" in data:
        return list(np.flatnonzero(data["enum"] == 2)[[1, -2]])
    return [7, 3]


def histories(design, new):
    """The option that gives new patients their changing covariates."""
    if design.changes is None:
        return {}
    return {"time_varying": design.changes[design.changes["id"].isin(new["id"])]}


def with_visits(design, new, given):
    visits = design.options["visits"]
    return {"visits": visits[visits["id"].isin(new["id"]) & (visits["t"] <= given)]}


def _patients(design):
    new, name = design.table_of(chosen_rows(design)), treatment(design)
    own = histories(design, new)
    yield Whom("a patient", "predict", new, own)
    for mode in EFFECTS if design.factors else []:
        if mode != ("population" if design.is_joint else "typical"):
            yield Whom(f"effects={mode}", "predict", new, own | {"effects": mode})
    cluster = {"effects": "cluster"}
    if design.factors:
        yield Whom("a cluster, what if", "predict", new.assign(**{name: 1 - new[name]}), cluster)
    if len(design.factors) == 2:
        for label, left_out in zip(["inner", "outer"], design.factors):
            yield Whom(f"the {label} factor alone", "predict", new.drop(columns=left_out), cluster)
    if design.ar1:
        last = new["id"].map(design.data.groupby("id")[design.order].max())
        yield Whom("later gaps", "predict", new.assign(**{design.order: last + [1, 3]}), cluster)
    if design.person:
        yield Whom("a constant dose", "predict", new.drop(columns=design.person))
        yield Whom("a path without stops", "predict", new.drop(columns="time").iloc[::-1])
    if design.is_joint:
        yield Whom("visits", "predict", new, own | with_visits(design, new, np.inf))


def _populations(design):
    at, some = {treatment(design): [0, 1]}, design.table_of([*chosen_rows(design), -3, -2, -1])
    own = histories(design, some)
    yield Whom("the fitted rows", "standardize", None)
    yield Whom("the fitted rows", "contrast", None, at=at)
    yield Whom("new rows", "standardize", some, own, at)
    people = pd.factorize(some[design.person])[0] if design.person else slice(None)
    yield Whom("weighted rows", "contrast", some, own, at, np.array([2, 0.5, 1, 0, 3])[people])
    if design.factors:
        yield Whom("effects=typical", "standardize", some, own | {"effects": "typical"})
    if design.entry_column:
        yield Whom("new rows without entry", "standardize", some.drop(columns=design.entry_column))
    if design.person:
        yield Whom("a set dose", "contrast", None, at={"dose": [0, 1]})
    if design.strata:
        yield Whom("a set stratum", "contrast", None, at={design.strata: ["a", "b"]})


def _classes(design, fit):
    if design.kind == "CureLatentClass" and not hasattr(fit, "by_n_classes"):
        new = design.data.iloc[chosen_rows(design)]
        yield Whom("class 1", "predict", new, {"risk_class": 1})
        yield Whom("class 2", "standardize", new, {"risk_class": 2})


def _has_answer(design, whom, which, given):
    if which == "class_probability":
        return design.kind == "CureLatentClass" and whom.method == "predict" and not given
    if QUANTITIES[which].crosses and whom.method == "contrast" and design.steps is not None:
        return False  # refused, because a step function gives it no interval
    return design.has_cure or which != "time_to_cure"


def _interval_scale(design, whom, which, times, given):
    """As in the table of docs/estimation.md."""
    scale = QUANTITIES[which].scale
    if whom.method == "contrast":
        return scale and "own"
    if scale == "share":
        return np.maximum(times - given, 1e-300)
    if scale == "cure" and design.is_mixture:
        return {"logit": "logit", "probit": "probit", "cloglog": "log-log"}[
            design.options.get("link", "logit")
        ]
    if scale == "cure":
        return "log-log" if design.options.get("transform", "hazards") == "hazards" else "logit"
    return scale


def _rates(design, whom, which, time):
    """The option that gives the other causes: none if the fit has a life table, and some new rows have their own."""
    if design.has_life_table:
        return {}
    one_rate = (
        whom.new is None
        or "background" not in whom.new
        or (which == "all_cause_hazard" and design.steps is not None)
    )
    return {"background_hazard": 0.1 / time if one_rate or whom.label == "a patient" else "background"}


def prediction(design, whom, which, conditioned, optional=()):
    """`optional` names those of the quantity's optional arguments that are given."""
    quantity, (given, times) = QUANTITIES[which], landmarks(design)
    options, new = dict(whom.options), whom.new
    from_visits = design.is_joint and ("visits" in options or options.get("effects") == "cluster")
    if conditioned:
        given = 0.7 if from_visits else given
        options |= {"given": given} | (with_visits(design, new, given) if "visits" in options else {})
    elif from_visits and quantity.is_area:  # which takes one value of `given` for all rows
        new = new.iloc[:1]
        options |= histories(design, new) if "time_varying" in options else {}
        options |= with_visits(design, new, np.inf) if "visits" in options else {}
    wanted = {
        "q": LEVELS.get(which),
        "risk_class": options.get("risk_class", 2),
        "discount": min(0.15 / times[1], 0.5),
        "cause": "other",
    }
    arguments = [*quantity.needs, *optional]
    options |= {name: wanted[name] for name in arguments if name in wanted}
    if "background_hazard" in arguments:
        options |= _rates(design, whom, which, times[1])
    if which == "all_cause_hazard" and design.steps is not None:
        options["bandwidth"] = times[1]
    if "times" not in arguments:
        times = None
    elif not conditioned and not quantity.is_area and design.steps is None:
        times = np.append(0, times)

    def ask(fit, wording):
        arguments = {"new": wording.table(new), "which": which, **wording.options(options)}
        arguments["times"] = None if times is None else times * wording.unit
        if whom.method == "predict":
            found = fit.get_prediction(**arguments)
            assert found.predicted.index.equals(wording.index_of(arguments["new"])), (
                "the output has another index"
            )
            return found.summary_frame()
        at, weights = whom.at and wording.levels(whom.at), whom.weights
        if weights is not None:
            weights = wording.table(new.assign(count=weights))["count"].to_numpy()
        return getattr(fit, whom.method)(at=at, weights=weights, **arguments).summary_frame()

    def truth(twin):
        if whom.method == "predict":
            return twin.predict(new, which, times, options)
        settings = (
            [{name: value} for name, values in whom.at.items() for value in values] if whom.at else [{}]
        )
        found = [twin.standardize(new, which, times, options, setting, whom.weights) for setting in settings]
        if whom.method == "standardize":
            return Values.joined(found)
        first, second = found
        return Values(second.by_set - first.by_set, first.own_variance + second.own_variance, first.are_times)

    scale = _interval_scale(design, whom, which, times, options.get("given", 0))
    if from_visits and quantity.scale == "share" and not conditioned:
        scale = None
    size = landmarks(design)[1][1] ** quantity.power
    given_too = ["given", *optional] if conditioned else optional
    label = f"{whom.method} {', '.join([which, *given_too])}: {whom.label}"
    floor = size * (0.03 if whom.method == "contrast" else 1e-3)
    is_own = options.get("effects") == "cluster" and not design.is_joint and not design.is_reml
    return Output(label, ask, truth, quantity.power, floor, scale, is_own=is_own)


def is_slow(design, fit):
    """Each answer takes a pass per draw, or an integral over time."""
    return hasattr(fit, "draws") or design.trajectory or design.changes is not None


def predictions(design, fit, full, turn):
    """In `full`, every quantity for every kind of patient and population; otherwise one for each kind.

    Slow variants get three each, or three in all. Half have `given`, and half each optional argument.
    The whole number `turn` decides the choice, so that the variants together cover most combinations.
    """
    rng, slow, found = np.random.default_rng(turn), is_slow(design, fit), []
    for at, whom in enumerate([*_patients(design), *_classes(design, fit), *_populations(design)]):
        names = [str(name) for name in rng.permutation(list(QUANTITIES))]
        is_large = whom.new is None and (slow or design.factors or design.modelled)
        if (is_large and slow) or (not full and (is_large or slow or whom.label == "later gaps")):
            names = [name for name in names if not (QUANTITIES[name].crosses or QUANTITIES[name].is_area)]
        asked = [(which, (at + k + turn) % 2 == 1) for k, which in enumerate(names)]
        asked = [each for each in asked if _has_answer(design, whom, *each)]
        most = 1 if not full else 3 if slow else len(asked)
        for which, conditioned in asked[:most]:
            optional = [name for name in QUANTITIES[which].takes if rng.random() < 0.5]
            found.append(prediction(design, whom, which, conditioned, optional))
    if slow and not full:
        return [found[at] for at in np.linspace(turn % 2, len(found) - 1 - turn % 3, 3).astype(int)]
    return found


def in_every_form(design, which):
    """One quantity from each of the three methods, with and without `given` and each optional argument."""
    people = {whom.method: whom for whom in reversed([*_patients(design), *_populations(design)])}
    takes = QUANTITIES[which].takes
    choices = [some for size in range(len(takes) + 1) for some in itertools.combinations(takes, size)]
    forms = itertools.product(people.values(), [False, True], choices)
    return [prediction(design, whom, which, conditioned, optional) for whom, conditioned, optional in forms]
