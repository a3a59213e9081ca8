"""From the R packages' parameterisations to sm_cure's."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

from sm_cure._types import Array

Values = dict[str, float]


def delta(
    function: Callable[[Values], Values], coef: Mapping[str, float], vcov: Array | None = None
) -> tuple[Values, Values]:
    """`function` of R's estimates, and its standard errors if `vcov`, in the order of `coef`, is given."""
    values = function(dict(coef))
    if vcov is None:
        return values, {}

    def flat(x: Array) -> Array:
        return np.array(list(function(dict(zip(coef, x))).values()))

    slopes = approx_fprime(np.array(list(coef.values()), float), flat, centered=True).reshape(len(values), -1)
    variances = pd.Series(np.sum(slopes @ np.atleast_2d(vcov) * slopes, axis=1), list(values))
    return values, (variances.where(variances >= 0) ** 0.5).to_dict()


@dataclass(frozen=True)
class Distribution:
    """A flexsurv family. `sign` times its `location`, as optimised, is sm_cure's latency predictor.

    `shapes` gives sm_cure's name for each other parameter, and `start` is a neutral start for all of them.
    """

    dist: str
    location: str
    sign: int
    shapes: dict[str, str]
    start: tuple[float, ...]


_SHAPE = {"shape": "baseline_log_shape"}
FLEXSURV = {
    "exponential": Distribution("exp", "rate", 1, {}, (1,)),
    "weibull": Distribution("weibullPH", "scale", 1, _SHAPE, (1, 1)),
    "gompertz": Distribution("gompertz", "rate", 1, {"shape": "baseline_shape"}, (0.1, 1)),
    "weibull_aft": Distribution("weibull", "scale", 1, _SHAPE, (1, 1)),
    "lognormal": Distribution("lnorm", "meanlog", 1, {"sdlog": "baseline_log_sigma"}, (0, 1)),
    "loglogistic": Distribution("llogis", "scale", 1, _SHAPE, (1, 1)),
    "gamma": Distribution("gamma", "rate", -1, _SHAPE, (1, 1)),
    "gengamma": Distribution(
        "gengamma", "mu", 1, {"sigma": "baseline_log_sigma", "Q": "baseline_Q"}, (0, 1, 0.5)
    ),
}
FLEXSURV_LINKS = {"logit": ("logistic", -1), "probit": ("probit", -1), "cloglog": ("loglog", 1)}
"""flexsurvcure's link for the chance of being cured, and the sign that gives sm_cure's incidence."""


def from_flexsurvcure(coef: Values, baseline: str, link: str) -> Values:
    """flexsurvcure's coefficients under sm_cure's names, with R's names for the terms."""
    family, sign, found = FLEXSURV[baseline], FLEXSURV_LINKS[link][1], {}
    for name, value in coef.items():
        if name in family.shapes:
            found[family.shapes[name]] = value
        elif name.partition("(")[0] in family.shapes:
            found[f"shape_{name.partition('(')[2][:-1]}"] = value
        elif name == family.location or name.startswith(f"{family.location}("):
            found[f"latency_{name[len(family.location) + 1 : -1] or 'Intercept'}"] = family.sign * value
        else:
            found[f"incidence_{'Intercept' if name == 'theta' else name}"] = sign * value
    return found


def from_flexsurvreg(coef: Values, baseline: str) -> Values:
    """The same without a cure fraction, where a term that names no parameter is the location's."""
    family = FLEXSURV[baseline]
    own = {family.location, *family.shapes}
    named = {n if n.partition("(")[0] in own else f"{family.location}({n})": v for n, v in coef.items()}
    return from_flexsurvcure(named, baseline, "logit")


SURVREG = {
    "exponential": "exponential",
    "weibull": "weibull",
    "weibull_aft": "weibull",
    "lognormal": "lognormal",
    "loglogistic": "loglogistic",
}


def from_survreg(coef: Values, baseline: str) -> Values:
    """survreg's log time ratios and `log_scale` under sm_cure's names, with R's names for the terms."""
    log_scale = coef.get("log_scale", 0.0)
    factor = -np.exp(-log_scale) if baseline in ("exponential", "weibull") else 1.0
    found = {
        f"latency_{'Intercept' if name == '(Intercept)' else name}": factor * value
        for name, value in coef.items()
        if name != "log_scale"
    }
    if baseline == "lognormal":
        return found | {"baseline_log_sigma": log_scale}
    return found if baseline == "exponential" else found | {"baseline_log_shape": -log_scale}
