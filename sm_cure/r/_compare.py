"""The side-by-side table."""

from __future__ import annotations

import pandas as pd

from sm_cure.exceptions import choose, issue, listing
from sm_cure.r import _cure, _frailty, _parametric, _session, _splines, _survival
from sm_cure.r._rows import Rows
from sm_cure.results.fitted import CureResults

PEERS = {
    "smcure": _cure.smcure,
    "flexsurvcure": _parametric.flexsurvcure,
    "flexsurv": _parametric.flexsurv,
    "rstpm2": _splines.rstpm2,
    "cuRe": _splines.cure,
    "penPHcure": _cure.penphcure,
    "curephEM": _cure.curephem,
    "survival": _survival.survival,
    "coxme": _frailty.coxme,
    "frailtypack": _frailty.frailtypack,
    "frailtyEM": _frailty.frailtyem,
    "parfm": _frailty.parfm,
}


def compare(results: CureResults, package: str) -> pd.DataFrame:
    """Refit a model with an R package, and set the two fits side by side.

    R gets the same rows and design matrices, and starts from values that owe nothing to sm_cure's estimates.
    It runs in a process of its own, so your R session neither affects the fit nor is changed by it.
    It also gets a spline's knots, and a life table's rate for each row at exit.

    ==============  ==================================================================================
    ``package``     Models
    ==============  ==================================================================================
    "smcure"        `CureMixture` with a Cox baseline, the zero tail and the logit link.
    "flexsurvcure"  `CureMixture` and `CurePromotionTime` with a parametric baseline; `shape`, delayed
                    entry, intervals, `background_hazard` and weights.
    "flexsurv"      ``cure=False`` with a parametric baseline or a `Spline`; as flexsurvcure, and
                    ``tvc(...)`` with no knots or with some of the baseline's.
    "rstpm2"        A `Spline` with ``cure=False``, or with a flat tail in `CurePromotionTime`;
                    ``tvc(...)``, delayed entry, `background_hazard` and weights.
    "cuRe"          `CureMixture` and `CurePromotionTime` with a `Spline` that has no flat tail;
                    ``tvc(...)``, delayed entry and `background_hazard`.
    "penPHcure"     As smcure, with start-stop rows.
    "curephEM"      As smcure, with delayed entry and `cure_threshold`.
    "survival"      ``cure=False`` (coxph, survreg), and `CurePromotionTime` with a Cox baseline;
                    weights, offsets and robust covariances. With a Cox baseline, Efron's rule, delayed
                    entry and start-stop rows. With ``cure=False``, strata and a Cox gamma frailty.
    "coxme"         ``cure=False`` with a Cox baseline and random intercepts or slopes; strata, Efron's
                    rule and start-stop rows.
    "frailtypack"   ``cure=False`` with a Weibull baseline and a gamma frailty or one random intercept;
                    start-stop rows, delayed entry with the gamma, or a `CureJoint`.
    "frailtyEM"     ``cure=False`` with a Cox baseline and a gamma frailty; strata, and start-stop rows
                    or delayed entry.
    "parfm"         ``cure=False`` with a Weibull or exponential baseline and a gamma frailty; delayed
                    entry.
    ==============  ==================================================================================

    Parameters
    ----------
    results : CureResults
        From `fit`, with no parameter held fixed.
    package : str
        One of the above.

    Returns
    -------
    DataFrame
        A row per entry of `results.params`, on that scale, then "llf" if the two log-likelihoods are
        comparable. The columns are `estimate`, `r_estimate`, `difference` (sm_cure's less R's), `std_err`,
        `r_std_err` and `std_err_difference`; R's standard errors are NaN where it has none of the same kind.
        `attrs` holds the `package`, its `version`, the R `function`, and `remarks` on how to read the table.

    Raises
    ------
    ValueError
        If the package cannot fit this model, or would fit it wrongly. The message names the obstacle.
    ImportError
        If rpy2, R or the package is missing. The message says what to install.

    Warns
    -----
    ConvergenceWarning
        If sm_cure's fit is not at a maximum, or R complains of its own.
    """
    peer = PEERS[choose("package", package, PEERS)]
    if not isinstance(results, CureResults):
        raise ValueError(f"compare needs the results of fit(), not a {type(results).__name__}.")
    if results.internals.state.fixed:
        raise ValueError(
            f"Cannot compare a fit that holds {listing(results.internals.state.fixed)} fixed; R would not."
        )
    if results.internals.state.priors is not None:
        raise ValueError("Cannot compare a posterior mode: R's packages maximise the likelihood alone.")
    refit = peer(Rows(results))
    if results.cov_type != "nonrobust" and package != "survival":
        refit.bse = {}
        refit.remarks.append(f"{package} has no standard errors like cov_type={results.cov_type!r}.")

    names = results.params.index
    ours, theirs = results.params.copy(), pd.Series(refit.params, dtype=float)[names]
    if pd.notna(refit.llf):
        ours["llf"], theirs["llf"] = results.llf, refit.llf
    errors = pd.Series(refit.bse, dtype=float).reindex(names)
    columns = {"estimate": ours, "r_estimate": theirs, "difference": ours - theirs}
    columns |= {"std_err": results.bse, "r_std_err": errors, "std_err_difference": results.bse - errors}
    table = pd.DataFrame(columns, ours.index)

    trouble = [f"R's {refit.function} may not be at a maximum: {text.strip()}" for text in refit.trouble]
    if not results.converged:
        trouble.append("sm_cure's fit is not at a finite maximum, so the two need not agree; see its notes.")
    issue(("ConvergenceWarning", text) for text in trouble)
    table.attrs.update(
        package=package,
        version=_session.version(package),
        function=refit.function,
        remarks=refit.remarks + trouble,
    )
    return table
