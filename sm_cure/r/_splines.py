"""The packages for spline baselines: what each can fit, and what its answer means.

Each writes a spline in a basis of its own. Given sm_cure's knots it spans the same curves, so its coefficients are
converted by matching the two bases on a grid of times.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from sm_cure._types import Array
from sm_cure.design.predictors import tvc_key
from sm_cure.likelihood.spline import SplineBaseline
from sm_cure.likelihood.spline_basis import Curve
from sm_cure.likelihood.structures import Mixture
from sm_cure.r._refit import Refit, accept, call, refuse
from sm_cure.r._rows import Rows
from sm_cure.r._scales import Values, delta

_SCALES = {"hazard": "PH", "odds": "PO", "normal": "probit"}
"""The names that rstpm2 and cuRe have for them."""
_CURE_LINKS = {"logit": ("logit", -1), "probit": ("probit", -1), "cloglog": ("loglog", 1)}
"""cuRe's link for the chance of being cured, and the sign that gives sm_cure's incidence."""


def flexsurvspline(rows: Rows) -> Refit:
    spline = _spline(rows, "flexsurv")
    if not all(np.isin(basis.knots, spline.bases[0].knots).all() for basis in spline.bases):
        raise ValueError(
            "Cannot compare a tvc(...) term with flexsurv unless its knots are among the baseline's. rstpm2 takes any."
        )
    options = {"latency": rows.columns["latency"], "scale": spline.request.scale}
    refit = _refit(rows, "flexsurv", "flexsurvspline", options)
    # Its line search tries splines that fall, and steps back from them.
    refit.trouble = [text for text in refit.trouble if "NaNs produced" not in text]
    return refit


def rstpm2(rows: Rows) -> Refit:
    accept(rows, "rstpm2", ["Spline"], "no cure", "promotion", "tvc", "entry", "background", "weights")
    spline, cure = _spline(rows, "rstpm2"), rows.model.has_cure
    refuse(cure and not spline.flat_tail, "rstpm2", "a cure model without flat_tail=True")
    refuse(cure and rows.columns["latency"], "rstpm2", "latency= beside a flat tail")
    key = "incidence" if cure else "latency"
    options = {"columns": rows.columns[key], "scale": _SCALES[spline.request.scale], "flat": cure}
    return _refit(rows, "rstpm2", "stpm2", options, keys=(key,))


def cure(rows: Rows) -> Refit:
    accept(rows, "cuRe", ["Spline"], "mixture", "promotion", "tvc", "entry", "background")
    spline, structure = _spline(rows, "cuRe"), rows.model.structure
    refuse(spline.flat_tail, "cuRe", "flat_tail=True")
    link, sign = _CURE_LINKS[getattr(structure, "link", "cloglog")]
    kind = "mixture" if isinstance(structure, Mixture) else "nmixture"
    options = {"scale": _SCALES[spline.request.scale], "link": link, "type": kind, **rows.columns}
    return _refit(rows, "cuRe", "GenFlexCureModel", options, ("incidence", "latency"), sign)


def _spline(rows: Rows, package: str) -> SplineBaseline:
    """The baseline, if at the estimates it gives each row the likelihood of a plain Royston-Parmar spline."""
    spline, outcome = rows.model.baseline.for_records(rows.sample.arrays), rows.outcome
    assert isinstance(spline, SplineBaseline)
    refuse(spline.effect == "time", package, "Spline(scale='time')")
    curve, slopes = Curve(spline.bases, spline.factors), spline.coefficients(rows.point.x)
    seen = [times for times in (outcome.time, outcome.entry, outcome.upper) if times is not None]
    times = np.column_stack(seen)[:, None]
    counted = (times > 0) & np.isfinite(times)
    log_times = np.log(np.where(counted, times, 1))
    held = (curve.rising(log_times, slopes).design - curve.design(log_times)) @ slopes
    if (abs(held[counted]) > 1e-9).any():
        raise ValueError(
            f"Cannot compare this spline with {package}. At some times it would fall, and sm_cure holds it level; "
            f"{package} would give it a negative hazard there, which is another model. Try fewer knots."
        )
    return spline


def _refit(
    rows: Rows,
    package: str,
    function: str,
    options: Mapping[str, object],
    keys: tuple[str, ...] = ("latency",),
    sign: int = 1,
) -> Refit:
    """R's coefficients are the intercept and covariates of each of `keys`, then those of each spline.

    The splines' constant goes to the last of those intercepts. `sign` times R's incidence is sm_cure's.
    """
    spline, shift = rows.model.baseline, np.log(rows.unit)
    assert isinstance(spline, SplineBaseline)
    columns, scales = _tvc_columns(rows)
    knots = np.log(spline.cuts)
    grid = np.unique(np.linspace(knots[:-1], knots[1:], 4))
    fit, trouble = call(
        f"fit_{function.lower()}",
        package,
        d=rows.frame.assign(**columns),
        form=rows.form,
        splines={
            name: {"column": name, "knots": basis.knots - shift}
            for name, basis in zip(["one", *columns], spline.bases)
        },
        grid=grid - shift,
        **options,
    )
    # Each of R's curves is a constant plus a sum of sm_cure's. Only the baseline's have a constant other than 0.
    weights = [
        np.linalg.lstsq(np.column_stack([np.ones(len(grid)), basis(grid)]), np.array(curves))[0] / scale
        for basis, curves, scale in zip(spline.bases, fit["curves"], [1.0, *scales])
    ]
    to_slopes = linalg.block_diag(*(own[1:] for own in weights))
    linear = [f"{key}_{name}" for key in keys for name in ["Intercept", *rows.columns[key]]]
    slopes = [rows.model.layout.names[at] for at in spline.slopes]

    def ours(coef: Values) -> Values:
        found = {name: coef[name] * (sign if name.startswith("incidence") else 1) for name in linear}
        theirs = np.array([coef[name] for name in slopes])
        found[f"{keys[-1]}_Intercept"] += weights[0][0] @ theirs[: spline.bases[0].size]
        return rows.restore(found | dict(zip(slopes, to_slopes @ theirs)))

    params, bse = delta(ours, dict(zip(linear + slopes, fit["coef"], strict=True)), fit["vcov"])
    remark = f"{package} has sm_cure's knots, and its spline is rewritten in sm_cure's slopes."
    return Refit(function, params, bse, rows.restore_llf(fit["loglik"]), trouble, [remark])


def _tvc_columns(rows: Rows) -> tuple[dict[str, Array], list[float]]:
    """The columns under generated names, and their scales. Centring them would change the model."""
    columns, scales = list[Array](), list[float]()
    for number, matrix in enumerate(rows.tvc):
        columns += list((rows.sample.arrays[tvc_key(number)] + matrix.centre / matrix.scale).T)
        scales += list(matrix.scale)
    return {f"v{at}": column for at, column in enumerate(columns)}, scales
