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
    Logarithmic,
    Piecewise,
    Spline,
    simulate,
)
from tests.net.other_causes import match, with_other_deaths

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


class Variant:
    """A model as a user would write it. Call it for the model, or call `fit`.

    `fitting` holds the arguments of `fit`, or of `fit_bayes` if it has `draws`. `spacing` is that of the twin's
    lattice, in prior SDs; it must be finer when the data say much about a cluster.
    """

    def __init__(self, model, formula, data, fitting=None, spacing=0.5, **options):
        self.model, self.formula, self.data, self.options = model, formula, data, options
        self.fitting, self.spacing = fitting or {}, spacing

    def but(self, **changes):
        own = {name: getattr(self, name) for name in ("model", "formula", "data", "fitting", "spacing")}
        return Variant(**(own | self.options | changes))

    def __call__(self):
        return self.model.from_formula(self.formula, self.data, **self.options)

    def fit(self):
        model = quietly(self)
        return quietly(model.fit_bayes if "draws" in self.fitting else model.fit, **self.fitting)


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


def clustered(n=160, clusters=16, seed=6, ties=False):
    """A Weibull mixture. Each cluster has an effect on cure, and an intercept and a slope in the latency."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(n) % clusters
    cure, frailty, slope = rng.normal(0, [[1.0], [0.7], [0.6]], (3, clusters))[:, cluster]
    data = pd.DataFrame({"trt": rng.integers(0, 2, n), "x": rng.normal(size=n), "u": cure})
    data = simulate.mixture(
        data=data.assign(v=frailty + slope * data.x),
        cure={"Intercept": 1.0, "trt": -0.8, "x": 0.5, "u": 1.0},
        latency={"trt": -0.5, "x": 0.3, "v": 1.0},
        seed=rng,
    )
    data = data.drop(columns=["u", "v"]).assign(cluster=cluster)
    return tied(data) if ties else data


def tied(data):
    """With few distinct times, the twin can afford its own information matrix for a Cox baseline."""
    return data.assign(time=2.0 ** np.ceil(np.log2(data.time.clip(lower=0.2)) * 1.5).div(1.5))


def staged(data):
    """Three strata, whose times run at different speeds, and so end apart."""
    code = np.arange(len(data)) % 3
    times = {name: data[name] * np.array([1, 0.7, 1.3])[code] for name in ("entry", "time") if name in data}
    return data.assign(stage=np.array(["a", "b", "c"])[code], **times)


def entering(data, seed=8):
    """Half of the patients enter late, and some of those just as others have events."""
    rng = np.random.default_rng(seed)
    entry = data.time * rng.uniform(0, 0.6, len(data)) * (rng.random(len(data)) < 0.5)
    at_an_event = (np.arange(len(data)) % 9 == 0) & (data.time > data.time.min())
    return data.assign(entry=entry.mask(at_an_event, data.time.min()))


def start_stop(data, seed=9):
    """Up to three rows for each person, with a dose that changes. Some rows start just as others have events."""
    rng, rows = np.random.default_rng(seed), []
    for person, own in enumerate(data.to_dict("records")):
        moments = [rng.uniform(own["entry"], own["time"]), rng.choice(data.time[data.event == 1])]
        inside = [t for t in moments if own["entry"] < t < own["time"] and rng.random() < 0.8]
        edges = [own["entry"], *sorted(inside), own["time"]]
        for start, stop in zip(edges, edges[1:]):
            event = own["event"] * (stop == own["time"])
            changes = {"entry": start, "time": stop, "event": event, "dose": rng.normal(0.5 * event)}
            rows.append(own | changes | {"person": person})
    return pd.DataFrame(rows)


def dose_by_cluster(data, seed=3):
    """The dose matters more in some clusters than in others."""
    slopes = np.random.default_rng(seed).normal(0, 1.5, data.cluster.max() + 1)
    return data.assign(dose=0.5 * (data.dose + slopes[data.cluster] * data.event))


def counting_process(n=50, seed=10):
    """Recurrent events in calendar months, with a gamma frailty. Some people enter late, or leave for a while."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(n):
        own = {"person": person, "id": person, "trt": person % 2, "x": rng.normal()}
        frailty, start = rng.gamma(1.2, 1 / 1.2), float(rng.random() < 0.3)
        for _ in range(4):
            dose, end = rng.normal(), min(start + rng.integers(2, 6), 10)
            stop = start + np.ceil(rng.exponential(5 / frailty / np.exp(0.4 * dose - 0.5 * own["trt"])))
            rows.append(
                own | {"entry": start, "time": min(stop, end), "event": 1 * (stop <= end), "dose": dose}
            )
            if (start := min(stop, end) + (rng.random() < 0.2)) >= 10:
                break
    return pd.DataFrame(rows)


def hierarchy(n=48, seed=7, **options):
    effects = {"institution_cure": {"Intercept": 1.0}, "institution_latency": {"Intercept": 0.8}}
    return recurrent(n, seed, **{"institutions": 8, "frailty_variance": 0.5, **effects, **options})


def joint_variant(
    n=60,
    seed=4,
    marker="y ~ t + z1 + (1 | id)",
    formula="Surv(time, event) ~ z1 + z2",
    changing=False,
    truth=None,
    **options,
):
    subjects, visits = simulate.joint(
        n, random={"Intercept": 0.6, "t": 1.0}, visit_every=0.3, max_visits=6, seed=seed, **(truth or {})
    )
    subjects["time"] = np.ceil(subjects.time * 8) / 8
    if changing:
        rng = np.random.default_rng(seed)
        moments = np.column_stack([np.zeros(n), rng.uniform(0.1, 1, n), rng.uniform(1, 3, n)])
        table = {"id": subjects.id.repeat(3).to_numpy(), "t": moments.ravel(), "dose": rng.normal(size=3 * n)}
        options["time_varying"], formula = pd.DataFrame(table), formula + " + dose"
    options |= {"longitudinal": marker, "visits": visits, "time": "t", "spacing": 0.35}
    return Variant(CureJoint, formula, subjects, **options)


def joint(*args, **options):
    return joint_variant(*args, **options)()


def with_missing_markers(variant):
    """Every other subject's last marker value is missing."""
    visits = variant.options["visits"]
    last = ~visits.id.duplicated(keep="last") & visits.id.duplicated()
    return variant.but(visits=visits.assign(y=visits.y.mask(last & (visits.id % 2 == 0))))


def classes_variant(n=500, seed=5, formula=SURV, **options):
    data = simulate.latent_class(n, seed=seed)
    data["entry"] = data.time * np.random.default_rng(seed).uniform(0, 0.3, n)
    return Variant(CureLatentClass, formula, data, latency="~ x", **{"baseline": Piecewise(2), **options})


def classes(*args, **options):
    return classes_variant(*args, **options)()


def sampled(variant, **options):
    return variant.but(fitting={"draws": 40, "chains": 2, "seed": 0, **options})


mixture, promotion = CureMixture.from_formula, CurePromotionTime.from_formula
Mixture, Promotion = functools.partial(Variant, CureMixture), functools.partial(Variant, CurePromotionTime)
GAPS, SLOPE = "Surv(gap, event) ~ trt", "y ~ t + (1 + t | id)"
ENTRY, CHAIN = "Surv(entry, time, event) ~ trt + x", ["x ~ 1", "trt ~ x"]
PLAIN, GAPPY, RECURRENT = plain(), gappy(), recurrent()
MODELS = {
    "mixture cox": Mixture(SURV, PLAIN),
    "mixture tail": Mixture(SURV, PLAIN, tail="exponential", link="probit", weights="w"),
    "mixture piecewise": Mixture(SURV + " + offset(w / 10)", PLAIN, baseline=Piecewise(3), link="cloglog"),
    "mixture entry": Mixture(ENTRY, PLAIN, baseline="weibull"),
    "mixture interval": Mixture("Interval(lower, upper) ~ trt + x", PLAIN, baseline="lognormal"),
    "mixture background": Mixture(SURV, PLAIN, baseline="gamma", background_hazard="background"),
    "no cure cox": Mixture(SURV, PLAIN, cure=False),
    "promotion cox": Promotion(SURV, PLAIN, transform="odds"),
    "promotion no intercept": Promotion(SURV + " - 1", PLAIN),
    "promotion phph": Promotion(SURV, PLAIN, latency="~ x", baseline="weibull", transform=BoxCox(0.5)),
    "classes": classes_variant(),
    "classes entry": classes_variant(formula=ENTRY, baseline="weibull"),
    "frailty cox": Mixture(GAPS + " + (1 | id)", RECURRENT, cure="~ trt"),
    "slopes": Promotion(SURV + " + (1 + x | cluster)", GAPPY.dropna(), baseline=Piecewise(2)),
    "nested": Mixture(GAPS + " + (1 | inst) + (1 | id)", recurrent(institutions=6), cure=False, spacing=0.2),
    "ar1 cox": Mixture(GAPS + " + ar1(enum | id)", RECURRENT, cure="~ trt", spacing=0.35),
    "ar1 and intercept": Mixture(
        GAPS + " + ar1(enum | id)", RECURRENT, cure="~ (1 | id)", baseline="weibull", spacing=0.4
    ),
    "reml": Mixture(
        GAPS + " + (1 + trt || inst) + ar1(enum | id)",
        recurrent(120, institutions=8),
        cure="~ trt + (1 | inst)",
    ),
    "gaps cox": Mixture(SURV, GAPPY, covariates=CHAIN),
    "gaps nonignorable": Promotion(
        SURV + " + (1 | cluster)",
        GAPPY,
        covariates=[Covariate("x ~ 1", "normal"), "trt ~ x"],
        missingness=["observed(x) ~ x + np.log(time)"],
        spacing=0.4,
    ),
    "general location": Mixture(
        SURV, GAPPY, baseline="weibull_aft", covariates=GeneralLocation(["trt"], ["x"])
    ),
    "joint": joint_variant(transform="odds"),
    "joint slopes": joint_variant(marker=SLOPE, baseline="weibull", cure=False),
    "joint trajectory": joint_variant(marker=SLOPE, association="trajectory", transform="odds"),
    "joint trajectory weibull": joint_variant(marker=SLOPE, association="trajectory", baseline="weibull"),
    "joint changing": joint_variant(changing=True, baseline=Piecewise(2)),
}
BAYES = {
    "bayes mixture": sampled(MODELS["mixture entry"]),
    "bayes gaps": sampled(
        Promotion(SURV + " + (1 | cluster)", gappy(80), baseline="exponential", covariates=CHAIN)
    ),
    "bayes classes": sampled(classes_variant(150), tune=60),
    "bayes class counts": sampled(classes_variant(100, n_classes=range(1, 3)), jumps=200, tune=60),
}

# Further variants, which only the twin and the laws run over.
STAGED = PLAIN.assign(stage=np.array(["a", "b", "c"])[PLAIN.site % 3])
FEW_CLUSTERS = clustered(160, 5, ties=True)
TIED_GAPS = recurrent(frailty_variance=1.5).assign(
    gap=lambda d: 4 ** np.ceil(np.log2(d.gap.clip(lower=0.002)) / 2), w=lambda d: 1 + (d.index % 7 == 0)
)
STRONG = {"psi": 0.9}
FURTHER = {
    "exponential": Mixture(SURV + " + trt:x + stage", STAGED, baseline="exponential", weights="w"),
    "gompertz": Mixture(SURV, PLAIN, baseline="gompertz"),
    "loglogistic": Promotion(ENTRY, PLAIN, baseline="loglogistic", transform=Logarithmic(2), weights="w"),
    "gengamma": Mixture(SURV, PLAIN, baseline="gengamma"),
    "threshold": Mixture(SURV, PLAIN, baseline="lognormal", cure_threshold=3.7),
    "no cure odds": Promotion(ENTRY, PLAIN, cure=False, baseline="weibull", transform="odds"),
    "tied sandwich": Mixture(SURV, tied(PLAIN), {"cov_type": "HC0"}, weights="w", tail="exponential"),
    "tied clustered": Promotion(SURV, tied(PLAIN), {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}),
    "tied gaps": Mixture(SURV, tied(GAPPY), covariates=CHAIN),
    "three classes": classes_variant(formula="Surv(time, event) ~ x", n_classes=3, baseline="exponential"),
    "frailty in both": Mixture(SURV + " + (1 | cluster)", clustered(), baseline="weibull", spacing=0.35),
    "independent slopes": Mixture(
        SURV + " + (1 + x || cluster)", clustered(), cure="~ trt", baseline="weibull", spacing=0.35
    ),
    "correlated slopes": Mixture(
        SURV + " + (1 + x | cluster)", clustered(), cure="~ trt", baseline="lognormal", spacing=0.3
    ),
    "frailty in both, cox": Mixture(GAPS + " + (1 | id)", TIED_GAPS, weights="w", spacing=0.25),
    "few large clusters": Mixture(SURV + " + (1 | cluster)", FEW_CLUSTERS, cure=False, spacing=0.25),
    "few large clusters, reml": Mixture(SURV + " + (1 | cluster)", FEW_CLUSTERS, {"method": "reml"}),
    "nested weibull": Mixture(
        GAPS + " + (1 | id)", hierarchy(), cure="~ trt + (1 | inst)", baseline="weibull", spacing=0.3
    ),
    "patient in cure, within institutions": Mixture(
        GAPS + " + (1 | inst)",
        recurrent(40, 2, institutions=8),
        cure="~ trt + (1 | id)",
        baseline="weibull",
        spacing=0.3,
    ),
    "joint no cure": with_missing_markers(joint_variant(40, truth=STRONG, cure=False, changing=True)),
    "joint lognormal": with_missing_markers(
        joint_variant(truth=STRONG, baseline="lognormal", latency="~ z1")
    ),
    "bayes ar1": sampled(
        Mixture(GAPS + " + ar1(enum | id)", recurrent(30), cure="~ trt", baseline="weibull", spacing=0.3),
        sampler="metropolis",
    ),
    "bayes frailty": sampled(
        Mixture(SURV + " + (1 | cluster)", clustered(80, 8), cure="~ trt", baseline="weibull", spacing=0.12)
    ),
}
VARIANTS = MODELS | BAYES | FURTHER

# Strata, ties, delayed entry under Cox, start-stop rows and gamma frailty, which only the slow set runs over.
STRATA, PATHS, FRAILTY = " + strata(stage)", ENTRY + " + dose", " + frailty(cluster)"
LATE, GROUPS = entering(tied(PLAIN)), entering(clustered(120, 15, ties=True))
DOUBLED = GROUPS.assign(w=1 + (GROUPS.index % 5 == 0))
COHORTS = {
    "strata cox": Mixture(SURV + STRATA + " + cluster(site)", staged(tied(PLAIN))),
    "strata promotion, grouped": Promotion(ENTRY + STRATA, staged(LATE), transform="odds", ties="grouped"),
    "strata weibull": Mixture(ENTRY + STRATA, staged(PLAIN), baseline="weibull"),
    "strata piecewise": Promotion(SURV + STRATA, staged(PLAIN), baseline=Piecewise(2), weights="w"),
    "efron": Mixture(
        ENTRY + STRATA + " + cluster(cluster)", staged(DOUBLED), cure=False, ties="efron", weights="w"
    ),
    "efron promotion": Promotion(SURV + " + (1 | cluster)", DOUBLED[:75], ties="efron", weights="w"),
    "grouped": Mixture(ENTRY, LATE, ties="grouped"),
    "entry cox, clusters": Mixture(ENTRY + " + (1 | cluster)", GROUPS, cure="~ trt", spacing=0.35),
    "entry cox, gaps": Mixture(ENTRY, entering(tied(GAPPY)), covariates=CHAIN),
    "paths cox": Mixture(
        PATHS, start_stop(LATE), {"cov_type": "HC0"}, cure="~ trt", id="person", weights="w"
    ),
    "paths promotion": Promotion(
        PATHS, start_stop(PLAIN[:120]), latency="~ x", baseline="weibull", transform="odds", id="person"
    ),
    "paths slopes": Mixture(
        PATHS + " + (0 + dose | cluster)",
        dose_by_cluster(start_stop(GROUPS[:75])),
        cure=False,
        id="person",
        spacing=0.35,
    ),
    "paths frailty": Mixture(
        PATHS + " + frailty(id)", counting_process(), cure=False, id="person", spacing=0.35
    ),
    "gamma cox": Mixture(SURV + FRAILTY, GROUPS, cure="~ trt", spacing=0.35),
    "gamma weibull": Mixture(
        ENTRY + FRAILTY, entering(clustered()), cure=False, baseline="weibull", spacing=0.35
    ),
    "gamma promotion": Promotion(SURV + FRAILTY, GROUPS, spacing=0.35),
}

# Splines, `shape=` and life tables. The quick set runs over the first three.
TVC, CLUSTERS = " + tvc(trt, 1)", " + (1 | cluster)"
FLAT, DYING = Spline(2, flat_tail=True), {"background_hazard": match()}
FLEXIBLE = {
    "spline tvc": Mixture(SURV + TVC, PLAIN, baseline=Spline(2), weights="w"),
    "flat tail, life table": Promotion(SURV, with_other_deaths(PLAIN), baseline=FLAT, **DYING),
    "shape lognormal": Mixture(SURV, PLAIN, baseline="lognormal", shape="~ trt + x"),
    # The scales, and the forms of the data.
    "spline odds, entry": Mixture(ENTRY + " + tvc(trt, [0.8])", PLAIN, baseline=Spline([0.5, 1.2], "odds")),
    "spline normal, interval": Promotion(
        "Interval(lower, upper) ~ trt + x", PLAIN, latency="~ x + tvc(x, 0)", baseline=Spline(1, "normal")
    ),
    "spline time": Mixture(ENTRY + " + offset(w / 10)", PLAIN, baseline=Spline(2, "time"), weights="w"),
    "spline no cure, background": Mixture(
        SURV, PLAIN, cure=False, baseline=Spline(2, "odds", (0.2, 3)), background_hazard="background"
    ),
    "flat tail, threshold": Mixture(
        SURV + " + stage + tvc(stage, 1)", STAGED, baseline=FLAT, cure_threshold=4.1
    ),
    "spline strata": Mixture(ENTRY + STRATA, staged(PLAIN), baseline=Spline(1), weights="w"),
    "spline time, strata": Mixture(SURV + STRATA, staged(PLAIN), baseline=Spline(1, "time"), weights="w"),
    "flat tail, strata": Promotion(SURV + STRATA, staged(PLAIN), latency="~ x", baseline=FLAT, weights="w"),
    "spline paths": Mixture(
        PATHS + " + tvc(dose, 0)", start_stop(PLAIN[:120]), cure="~ trt", baseline=Spline(1), id="person"
    ),
    "flat tail, paths": Promotion(
        PATHS, start_stop(with_other_deaths(PLAIN[:120])), baseline=FLAT, id="person", **DYING
    ),
    # What is unseen.
    "spline time, clusters": Mixture(
        SURV + CLUSTERS, clustered(120, 12), cure="~ trt", baseline=Spline(1, "time"), spacing=0.3
    ),
    "spline tvc, both submodels": Mixture(
        SURV + TVC + CLUSTERS, clustered(96, 8), baseline=Spline(1), spacing=0.35
    ),
    "spline nested": Mixture(
        GAPS + " + (1 | id)", hierarchy(), cure="~ trt + (1 | inst)", baseline=Spline(1, "odds"), spacing=0.3
    ),
    "spline ar1": Mixture(
        GAPS + " + tvc(trt, 0) + ar1(enum | id)", RECURRENT, cure=False, baseline=Spline(1), spacing=0.35
    ),
    "flat tail, gamma": Mixture(
        SURV + FRAILTY, clustered(120, 12), cure="~ trt", baseline=FLAT, spacing=0.35
    ),
    "spline tvc, gaps": Mixture(SURV + TVC, GAPPY, baseline=Spline(1), covariates=CHAIN),
    "spline time, gaps": Mixture(SURV, GAPPY, baseline=Spline(1, "time"), covariates=CHAIN),
    "spline classes": classes_variant(300, formula=ENTRY + TVC, baseline=FLAT),
    "spline joint": joint_variant(
        truth=STRONG, latency="~ z1 + tvc(z1, 1)", baseline=Spline(1, flat_tail=True)
    ),
    "spline joint trajectory": joint_variant(
        marker=SLOPE, association="trajectory", cure=False, baseline=Spline(1)
    ),
    # Shapes.
    "shape weibull, paths": Mixture(
        PATHS, start_stop(PLAIN[:120]), cure="~ trt", baseline="weibull", shape="~ trt", id="person"
    ),
    "shape gompertz": Promotion(ENTRY, PLAIN, baseline="gompertz", shape="~ trt", weights="w"),
    "shape gamma, life table": Mixture(
        ENTRY, with_other_deaths(PLAIN), baseline="gamma", shape="~ x", **DYING
    ),
    "shape gengamma": Mixture("Interval(lower, upper) ~ trt + x", PLAIN, baseline="gengamma", shape="~ trt"),
    "shape loglogistic, gaps": Mixture(
        ENTRY,
        with_other_deaths(entering(GAPPY)),
        baseline="loglogistic",
        shape="~ x + trt",
        covariates=CHAIN,
        **DYING,
    ),
    "shape weibull_aft, clusters": Mixture(
        SURV + CLUSTERS,
        with_other_deaths(clustered(120, 12)),
        cure="~ trt",
        baseline="weibull_aft",
        shape="~ trt",
        spacing=0.25,
        **DYING,
    ),
    "shape classes": classes_variant(300, baseline="weibull_aft", shape="~ trt"),
    "shape joint": joint_variant(truth=STRONG, baseline="lognormal", shape="~ z1"),
}
FLEXIBLE |= {
    f"bayes {name}": sampled(FLEXIBLE[name], draws=20, tune=40)
    for name in ["spline tvc", "flat tail, life table", "spline time", "shape gompertz"]
}
VARIANTS |= {name: FLEXIBLE[name] for name in list(FLEXIBLE)[:3]}
EVERY = VARIANTS | COHORTS | FLEXIBLE

# Other spellings of some variants: the variant's name, and what to change.
YEAR = "Surv(time, event) ~ trt + I(x + 2000)"
SPELLINGS = {
    "slopes as two terms": ("independent slopes", {"formula": SURV + " + (1 | cluster) + (0 + x | cluster)"}),
    "slopes about another origin": ("correlated slopes", {"formula": SURV + " + (1 + I(x - 2) | cluster)"}),
    "marker's slopes about another origin": ("joint slopes", {"longitudinal": "y ~ t + (1 + I(t - 1) | id)"}),
    "inner factor first": ("nested", {"formula": GAPS + " + (1 | id) + (1 | inst)"}),
    "weibull as time ratios": ("mixture entry", {"baseline": "weibull_aft"}),
    "weibull as a spline": ("mixture entry", {"baseline": Spline(0)}),
    "weibull as a spline in time": ("mixture entry", {"baseline": Spline(0, "time")}),
    "one piece": ("exponential", {"baseline": Piecewise(1)}),
    "no cure by promotion time": ("no cure cox", {"model": CurePromotionTime}),
    "odds by Box-Cox": ("promotion cox", {"transform": BoxCox(0)}),
    "calendar year, cox": ("mixture cox", {"formula": YEAR}),
    "calendar year, gompertz": ("gompertz", {"formula": YEAR}),
    "calendar year, frailty": ("few large clusters", {"formula": YEAR + " + (1 | cluster)"}),
}


@functools.cache
def fitted(name):
    return EVERY[name].fit()
