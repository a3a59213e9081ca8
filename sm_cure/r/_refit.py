"""What every peer needs: to refuse a model that it lacks, to call R, and to hand back its fit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import numpy as np

from sm_cure.combinations import BASELINES, MODELS, Feature
from sm_cure.likelihood.structures import Mixture, PromotionTime
from sm_cure.likelihood.transforms import HAZARDS
from sm_cure.r import _session
from sm_cure.r._rows import Rows
from sm_cure.r._scales import Values

_KNOWN = {
    *MODELS,
    *BASELINES,
    *(Feature.WEIGHTS, Feature.ENTRY, Feature.INTERVAL, Feature.BACKGROUND, Feature.START_STOP),
    *(Feature.LATENCY, Feature.NO_CURE, Feature.THRESHOLD, Feature.STRATA, Feature.CLUSTER, Feature.EFRON),
    *(Feature.RANDOM, Feature.NESTED, Feature.AR1, Feature.GAMMA, Feature.COVARIATES, Feature.TIME_VARYING),
    *(Feature.SHAPE, Feature.TVC),
}
"""What `features` or the peers allow for. Anything else is refused, so a new feature is until it is added here."""


@dataclass
class Refit:
    """R's fit on sm_cure's names and scale. `trouble` is what R complained of."""

    function: str
    params: Values
    bse: Values
    llf: float = np.nan
    trouble: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def features(rows: Rows) -> dict[str, tuple[bool, str]]:
    """Whether the model has each thing that some package lacks, and its name in words."""
    model, outcome, structure = rows.model, rows.outcome, rows.model.structure
    needs_intercept = [key for key, matrix in rows.matrices.items() if not matrix.absorbed]
    return {
        "classes": (model.classes is not None, "latent classes"),
        "marker": (model.marker is not None, "a joint model"),
        "covariates": (bool(model.covariates), "covariates= (a model for missing covariates)"),
        "mixture": (isinstance(structure, Mixture), "a mixture cure model"),
        "promotion": (isinstance(structure, PromotionTime), "a promotion-time model"),
        "no cure": (not model.has_cure, "cure=False"),
        "transform": (
            getattr(structure, "transform", HAZARDS) != HAZARDS,
            "a transform other than 'hazards'",
        ),
        "gamma": (Feature.GAMMA in rows.features, "a gamma frailty"),
        "random": (any(effect.kind != "gamma" for effect in model.effects), "normal random terms"),
        "ar1": (any(effect.kind == "ar1" for effect in model.effects), "an ar1(...) term"),
        "slopes": (
            any(set(effect.names) - {"Intercept", "ar1", "gamma"} for effect in model.effects),
            "random slopes",
        ),
        "threshold": (bool(np.isfinite(model.threshold)), "cure_threshold"),
        "tail": (model.baseline.beyond == "average", "tail='exponential'"),
        "entry": (outcome.delays() is not None, "delayed entry"),
        "start-stop": (outcome.continues is not None, "start-stop rows"),
        "strata": (rows.study.strata is not None, "strata(...)"),
        "shape": ("shape" in rows.matrices, "shape="),
        "tvc": (bool(rows.tvc), "tvc(...)"),
        "efron": (Feature.EFRON in rows.features, "ties='efron'"),
        "interval": (outcome.upper is not None, "interval censoring"),
        "background": (outcome.background is not None, "background_hazard"),
        "weights": (bool((outcome.weights != 1).any()), "weights"),
        "offset": (bool(rows.offsets), "an offset"),
        "timeline": (rows.sample.timeline is not None, "covariates or effects that change with time"),
        "no intercept": (
            not all(rows.matrices[key].intercept for key in needs_intercept),
            "a submodel without an intercept",
        ),
    }


def refuse(condition: object, package: str, what: str) -> None:
    if condition:
        raise ValueError(f"Cannot compare {what} with {package}.")


def accept(rows: Rows, package: str, baselines: Collection[str], *allowed: str) -> None:
    """Refuse whatever is not listed, so that R never fits some other model."""
    for feature in sorted(rows.features - _KNOWN, key=str):
        raise ValueError(f"Cannot compare {feature.value} with {package}, or with any other of the packages.")
    for name, (present, words) in features(rows).items():
        refuse(present and name not in allowed, package, words)
    if rows.baseline not in baselines:
        raise ValueError(
            f"Cannot compare baseline={_spelt(rows.baseline)} with {package}; for this model it has "
            f"{', '.join(map(_spelt, baselines))}."
        )


def _spelt(baseline: str) -> str:
    return f"{baseline}(...)" if baseline in ("Piecewise", "Spline") else repr(baseline)


def refuse_entry_with_effects(rows: Rows, package: str) -> None:
    if rows.outcome.delays() is not None:
        raise ValueError(
            f"Cannot compare delayed entry and this random term with {package}, which would not divide by each "
            "cluster's chance of entering. For a gamma frailty, frailtyEM, frailtypack and parfm do."
        )


def call(function: str, package: str, **arguments: object) -> tuple[dict[str, Any], list[str]]:
    source = (resources.files("sm_cure.r") / "peers.R").read_text(encoding="utf-8")
    packages = ["survival", package]
    fit, said = _session.run(f"{source}\ndo.call(chosen, given)", packages, chosen=function, given=arguments)
    if not fit.get("converged", True):
        said.append("its optimiser did not converge")
    return fit, said


def within(key: str, coef: Values) -> Values:
    return {f"{key}_{name}": value for name, value in coef.items()}


def sd_name(rows: Rows) -> str:
    """The parameter that is the standard deviation of the model's one random effect."""
    return rows.model.layout.names[rows.model.effects[0].index[0, 0]]
