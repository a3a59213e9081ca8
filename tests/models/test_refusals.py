"""Combinations that are not supported, and arguments that would have no effect, are refused by name."""

import numpy as np
import pandas as pd
import pytest
from variants import GAPS, SURV, classes, fitted, gappy, joint, mixture, plain, promotion, recurrent

from sm_cure import Covariate, CureLatentClass, GeneralLocation, Logarithmic, Piecewise, likelihood_ratio_test

DATA, HOLES, VISITS = plain(), gappy(), recurrent(institutions=4)
ENTRY = "Surv(entry, time, event) ~ x"
WIDE = DATA.assign(
    **{f"v{k}": (DATA.index * (k + 1) % 13).where(DATA.index > 3).astype("category") for k in range(7)}
)
REFUSED = {
    "Interval.*baseline='cox'": lambda: promotion("Interval(lower, upper) ~ x", DATA),
    "background_hazard.*baseline='cox'": lambda: mixture(SURV, DATA, background_hazard="background"),
    "background_hazard cannot be combined with Interval": lambda: mixture(
        "Interval(lower, upper) ~ x", DATA, baseline="weibull", background_hazard="background"
    ),
    "lower end 'upper' is after": lambda: mixture(
        "Interval(upper, lower) ~ x", DATA.dropna(), baseline="weibull"
    ),
    "tail applies only": lambda: mixture(SURV, DATA, baseline="weibull", tail="zero"),
    "link has no meaning": lambda: mixture(SURV, DATA, cure=False, link="probit"),
    "cure_threshold must be": lambda: mixture(SURV, DATA, cure_threshold=-1),
    "formula's x would be ignored": lambda: mixture(SURV, DATA, cure="~ trt", latency="~ trt"),
    "no left side": lambda: mixture(SURV, DATA, cure="event ~ trt"),
    "no argument 'transform'": lambda: mixture(SURV, DATA, transform="odds"),
    "no argument 'link'": lambda: promotion(SURV, DATA, link="logit"),
    "PHPH.*baseline='cox'": lambda: promotion(SURV, DATA, latency="~ x"),
    "eta must be": lambda: Logarithmic(-1),
    "cuts must be positive, finite and increasing": lambda: Piecewise([2, 1]),
    "CureLatentClass does not support baseline='cox'": lambda: classes(baseline="cox"),
    "does not support random terms": lambda: CureLatentClass.from_formula(SURV + " + (1 | site)", DATA),
    "range of n_classes needs fit_bayes": lambda: classes(n_classes=range(1, 3)).fit(),
    "n_classes must be": lambda: classes(n_classes=0),
    "'trt' and 'site' are crossed": lambda: mixture(SURV + " + (1 | site) + (1 | trt)", DATA),
    "'enum' is repeated within a level of 'inst'": lambda: mixture(GAPS + " + ar1(enum | inst)", VISITS),
    "'one' has only one level": lambda: mixture(SURV + " + (1 | one)", DATA.assign(one="a")),
    "'site' has levels that differ only": lambda: mixture(
        SURV + " + (1 | site)", DATA.assign(site=["a", "a ", "b", "c"] * 50)
    ),
    "plain column of both tables": lambda: joint(marker="y ~ t + (1 | C(id))"),
    "'t', which is not a baseline covariate": lambda: fitted("joint trajectory").standardize(
        at={"t": [0, 1]}
    ),
    "single number for given": lambda: fitted("mixture entry").standardize(DATA, given="entry"),
    "its incidence lacks trt": lambda: likelihood_ratio_test(
        *(mixture(f"Surv(time, event) ~ {x}", DATA).fit() for x in ("trt", "x + w"))
    ),
    "'weibull' is no case of 'lognormal'": lambda: likelihood_ratio_test(
        mixture("Surv(time, event) ~ 1", DATA, baseline="weibull").fit(),
        mixture(SURV, DATA, baseline="lognormal").fit(),
    ),
    "neither a fitted one nor later": lambda: fitted("ar1 cox").predict(
        {"trt": 0, "id": 3, "enum": 0}, effects="cluster"
    ),
    "brackets of its own": lambda: mixture(SURV + " | site", DATA),
    "weights cannot be combined with ar1": lambda: mixture(
        GAPS + " + ar1(enum | id)", VISITS, weights="enum"
    ),
    "method='reml' needs": lambda: mixture(GAPS + " + (1 | id)", VISITS, baseline="weibull").fit(
        method="reml"
    ),
    "needs a likelihood": lambda: mixture(GAPS + " + (1 | id)", VISITS).fit(method="reml", cov_type="HC0"),
    "start_rho is given": lambda: mixture(GAPS + " + (1 | id)", VISITS).fit(method="reml", start_rho=0.5),
    "groups splits": lambda: mixture(GAPS + " + (1 | inst)", VISITS).fit(
        cov_type="cluster", cov_kwds={"groups": "id"}
    ),
    "quadrature nodes.*limits are": lambda: mixture(
        SURV + " + (1 + x | site)",
        pd.concat([DATA] * 300).assign(site=np.arange(60_000) % 2),
        baseline="weibull",
    ).fit(),
    "circular: x -> trt -> x": lambda: mixture(SURV, HOLES, covariates=["x ~ trt", "trt ~ x"]),
    "circular: it uses 'time'": lambda: mixture(
        SURV, HOLES.assign(trt=1 * (HOLES.trt == 1)), covariates=["x ~ time"]
    ),
    "'x' is never observed": lambda: mixture(SURV, DATA.assign(x=np.nan), covariates=["x ~ 1"]),
    "no model for 'x'": lambda: mixture(SURV, DATA, missingness=["observed(x) ~ x"]),
    "'x' is never missing": lambda: mixture(
        SURV, DATA, covariates=["x ~ 1"], missingness=["observed(x) ~ x"]
    ),
    "Did you mean 'poisson'": lambda: mixture(SURV, DATA, covariates=[Covariate("x ~ 1", "poison")]),
    "not a count": lambda: mixture(SURV, DATA, covariates=[Covariate("x ~ 1", "poisson")]),
    "more candidate values than the limit": lambda: mixture(
        SURV, WIDE, covariates=[f"v{k} ~ 1" for k in range(7)]
    ).fit(),
    "2197 cells, and the limit": lambda: mixture(SURV, WIDE, covariates=GeneralLocation(["v0", "v1", "v2"])),
    "nothing to sample": lambda: mixture(SURV, DATA).fit(method="mcem"),
    "no argument 'max_iter'.*Did you mean 'maxiter'": lambda: mixture(SURV, DATA).fit(max_iter=5),
    "no argument 'n_starts'": lambda: mixture(SURV, DATA).fit(method="bfgs", n_starts=5),
    "no argument 'groups'": lambda: mixture(SURV, DATA).fit(cov_kwds={"groups": "site"}),
    "cov_type='HC3' is not one of": lambda: mixture(SURV, DATA).fit(cov_type="HC3"),
    "start_params must be 5 finite": lambda: mixture(SURV, DATA).fit([0, 0]),
    "no parameter 'latency_z'": lambda: mixture(SURV, DATA).fit(fixed={"latency_z": 0}),
    "fit_bayes does not support baseline='cox'": lambda: mixture(SURV, DATA).fit_bayes(),
    "fit_bayes does not support CureJoint": lambda: joint(baseline="weibull").fit_bayes(),
    "4 random effects, and the limit is 3": lambda: joint(marker="y ~ t + (1 + t + z1 + z2 | id)"),
    "random terms only in longitudinal": lambda: joint(formula="Surv(time, event) ~ z1 + (1 | id)"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
