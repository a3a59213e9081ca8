"""flexsurv and flexsurvcure, the packages for parametric baselines: what each can fit, and what its answer means."""

from __future__ import annotations

from sm_cure.likelihood.structures import Mixture
from sm_cure.r import _scales, _splines
from sm_cure.r._refit import Refit, accept, call
from sm_cure.r._rows import Rows
from sm_cure.r._scales import delta

_FORMS = "entry", "interval", "background", "weights"


def _shape_columns(rows: Rows) -> dict[str, list[str]]:
    """Those of `shape=`, under flexsurv's name for the first shape parameter."""
    shapes = list(_scales.FLEXSURV[rows.baseline].shapes)
    return {shapes[0]: rows.columns["shape"]} if "shape" in rows.columns else {}


def _start(rows: Rows) -> tuple[float, ...]:
    """Only a Weibull hazard can be left in the user's unit of time, and its last parameter is then a rate."""
    *others, last = _scales.FLEXSURV[rows.baseline].start
    return (*others, last * rows.unit / rows.median)


def flexsurvcure(rows: Rows) -> Refit:
    accept(rows, "flexsurvcure", _scales.FLEXSURV, "mixture", "promotion", "shape", *_FORMS)
    family, link = _scales.FLEXSURV[rows.baseline], getattr(rows.model.structure, "link", "cloglog")
    fit, trouble = call(
        "fit_flexsurvcure",
        "flexsurvcure",
        d=rows.frame,
        form=rows.form,
        incidence=rows.columns["incidence"],
        anc={family.location: rows.columns["latency"]} | _shape_columns(rows),
        dist=family.dist,
        link=_scales.FLEXSURV_LINKS[link][0],
        mixture=isinstance(rows.model.structure, Mixture),
        start=_start(rows),
    )
    params, bse = delta(
        lambda coef: rows.restore(_scales.from_flexsurvcure(coef, rows.baseline, link)),
        fit["coef"],
        fit["vcov"],
    )
    return Refit("flexsurvcure", params, bse, rows.restore_llf(fit["loglik"]), trouble)


def flexsurv(rows: Rows) -> Refit:
    accept(rows, "flexsurv", [*_scales.FLEXSURV, "Spline"], "no cure", "shape", "tvc", *_FORMS)
    if rows.outcome.background is not None and rows.outcome.delays() is not None:
        raise ValueError(
            "Cannot compare delayed entry and background_hazard together with flexsurv, which then stops short of "
            "the maximum of its own likelihood. For a Spline, use rstpm2."
        )
    if rows.baseline == "Spline":
        return _splines.flexsurvspline(rows)
    fit, trouble = call(
        "fit_flexsurvreg",
        "flexsurv",
        d=rows.frame,
        form=rows.form,
        latency=rows.columns["latency"],
        anc=_shape_columns(rows),
        dist=_scales.FLEXSURV[rows.baseline].dist,
        start=_start(rows),
    )
    params, bse = delta(
        lambda coef: rows.restore(_scales.from_flexsurvreg(coef, rows.baseline)), fit["coef"], fit["vcov"]
    )
    return Refit("flexsurvreg", params, bse, rows.restore_llf(fit["loglik"]), trouble)
