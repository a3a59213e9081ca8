"""The likelihood-ratio test of a cure fraction."""

from __future__ import annotations

from typing import Any

from sm_cure.design.formula import sides
from sm_cure.likelihood.steps import Piecewise
from sm_cure.models.mixture import CureMixture
from sm_cure.studies.comparison import LikelihoodRatioTest, ratio_test
from sm_cure.studies.evidence import model_of
from sm_cure.studies.grids import quiet_fit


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
    model = model_of(model)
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
