"""One small model of each variant, shared by the tests that must hold for all of them."""

import functools
import warnings

import numpy as np
import pandas as pd

from sm_cure import (
    BoxCox,
    Covariate,
    CureJoint,
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    GeneralLocation,
    Piecewise,
    simulate,
)

PARAMETRIC = [
    "exponential",
    "weibull",
    "gompertz",
    "weibull_aft",
    "lognormal",
    "loglogistic",
    "gamma",
    "gengamma",
]
BASELINES = ["cox", Piecewise(3), *PARAMETRIC]
SURV = "Surv(time, event) ~ trt + x"


def quietly(call, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return call(*args, **kwargs)


def plain(n=200, seed=1):
    data, rng = simulate.mixture(n, seed=seed), np.random.default_rng(seed)
    visit = np.ceil(data.time * 2) / 2
    return data.assign(
        w=rng.integers(1, 4, n),
        entry=data.time * rng.uniform(0, 0.6, n) * (rng.random(n) < 0.6),
        lower=np.where(data.event & (np.arange(n) % 4 > 0), visit - 0.5, data.time),
        upper=np.where(data.event, np.where(np.arange(n) % 4 > 0, visit, data.time), np.nan),
        background=rng.uniform(0, 0.04, n),
        site=rng.integers(0, 12, n),
    )


def gappy(n=150, seed=2, clusters=15):
    data = simulate.promotion_time(n, clusters=clusters, random={"Intercept": 0.5}, seed=seed)
    rng = np.random.default_rng(seed)
    return data.assign(x=data.x.mask(rng.random(n) < 0.2), trt=data.trt.mask(rng.random(n) < 0.15))


def recurrent(n=60, seed=3, **options):
    return simulate.recurrent(
        n, **{"cure_variance": 1.0, "ar1_variance": 0.6, "rho": 0.6, **options}, seed=seed
    )


def joint(
    n=60,
    seed=4,
    marker="y ~ t + z1 + (1 | id)",
    formula="Surv(time, event) ~ z1 + z2",
    changing=False,
    **options,
):
    subjects, visits = simulate.joint(
        n, random={"Intercept": 0.6, "t": 1.0}, visit_every=0.3, max_visits=6, seed=seed
    )
    subjects["time"] = np.ceil(subjects.time * 8) / 8
    if changing:
        rng = np.random.default_rng(seed)
        moments = np.column_stack([np.zeros(n), rng.uniform(0.1, 1, n), rng.uniform(1, 3, n)])
        table = {"id": subjects.id.repeat(3).to_numpy(), "t": moments.ravel(), "dose": rng.normal(size=3 * n)}
        options["time_varying"], formula = pd.DataFrame(table), formula + " + dose"
    return CureJoint.from_formula(formula, subjects, longitudinal=marker, visits=visits, time="t", **options)


def classes(n=500, seed=5, formula=SURV, **options):
    data = simulate.latent_class(n, seed=seed)
    data["entry"] = data.time * np.random.default_rng(seed).uniform(0, 0.3, n)
    return CureLatentClass.from_formula(formula, data, latency="~ x", **{"baseline": Piecewise(2), **options})


mixture, promotion = CureMixture.from_formula, CurePromotionTime.from_formula
GAPS, SLOPE = "Surv(gap, event) ~ trt", "y ~ t + (1 + t | id)"
MODELS = {
    "mixture cox": lambda: mixture(SURV, plain()),
    "mixture tail": lambda: mixture(SURV, plain(), tail="exponential", link="probit", weights="w"),
    "mixture piecewise": lambda: mixture(
        SURV + " + offset(w / 10)", plain(), baseline=Piecewise(3), link="cloglog"
    ),
    "mixture entry": lambda: mixture("Surv(entry, time, event) ~ trt + x", plain(), baseline="weibull"),
    "mixture interval": lambda: mixture("Interval(lower, upper) ~ trt + x", plain(), baseline="lognormal"),
    "mixture background": lambda: mixture(SURV, plain(), baseline="gamma", background_hazard="background"),
    "no cure cox": lambda: mixture(SURV, plain(), cure=False),
    "promotion cox": lambda: promotion(SURV, plain(), transform="odds"),
    "promotion no intercept": lambda: promotion(SURV + " - 1", plain()),
    "promotion phph": lambda: promotion(
        SURV, plain(), latency="~ x", baseline="weibull", transform=BoxCox(0.5)
    ),
    "classes": classes,
    "classes entry": lambda: classes(formula="Surv(entry, time, event) ~ trt + x", baseline="weibull"),
    "frailty cox": lambda: mixture(GAPS + " + (1 | id)", recurrent(), cure="~ trt"),
    "slopes": lambda: promotion(SURV + " + (1 + x | cluster)", gappy().dropna(), baseline=Piecewise(2)),
    "nested": lambda: mixture(GAPS + " + (1 | inst) + (1 | id)", recurrent(institutions=6), cure=False),
    "ar1 cox": lambda: mixture(GAPS + " + ar1(enum | id)", recurrent(), cure="~ trt"),
    "ar1 and intercept": lambda: mixture(
        GAPS + " + ar1(enum | id)", recurrent(), cure="~ (1 | id)", baseline="weibull"
    ),
    "reml": lambda: mixture(
        GAPS + " + (1 + trt || inst) + ar1(enum | id)",
        recurrent(120, institutions=8),
        cure="~ trt + (1 | inst)",
    ),
    "gaps cox": lambda: mixture(SURV, gappy(), covariates=["x ~ 1", "trt ~ x"]),
    "gaps nonignorable": lambda: promotion(
        SURV + " + (1 | cluster)",
        gappy(),
        covariates=[Covariate("x ~ 1", "normal"), "trt ~ x"],
        missingness=["observed(x) ~ x + np.log(time)"],
    ),
    "general location": lambda: mixture(
        SURV, gappy(), baseline="weibull_aft", covariates=GeneralLocation(["trt"], ["x"])
    ),
    "joint": lambda: joint(transform="odds"),
    "joint slopes": lambda: joint(marker=SLOPE, baseline="weibull", cure=False),
    "joint trajectory": lambda: joint(marker=SLOPE, association="trajectory", transform="odds"),
    "joint trajectory weibull": lambda: joint(marker=SLOPE, association="trajectory", baseline="weibull"),
    "joint changing": lambda: joint(changing=True, baseline=Piecewise(2)),
}
BAYES = {
    "bayes mixture": MODELS["mixture entry"],
    "bayes gaps": lambda: promotion(
        SURV + " + (1 | cluster)", gappy(80), baseline="exponential", covariates=["x ~ 1", "trt ~ x"]
    ),
    "bayes classes": lambda: classes(150),
    "bayes class counts": lambda: classes(100, n_classes=range(1, 3)),
}


@functools.cache
def fitted(name):
    if name in MODELS:
        return quietly(quietly(MODELS[name]).fit)
    extra = {"bayes class counts": {"jumps": 200, "tune": 60}, "bayes classes": {"tune": 60}}.get(name, {})
    return quietly(BAYES[name]().fit_bayes, draws=40, chains=2, seed=0, **extra)
