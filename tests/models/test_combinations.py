"""The table of combinations is true: what it excludes is refused, and all the rest has the right likelihood.

Every model and baseline is tried with every feature, and the mixture with every pair of features.
"""

import itertools

import numpy as np
import pytest
from variants import PLAIN, joint_variant, quietly, start_stop

from sm_cure import CureJoint, CureLatentClass, CureMixture, CurePromotionTime, Piecewise, Spline
from sm_cure.combinations import BASELINES, MODELS, refusal, with_implied
from sm_cure.combinations import Feature as F

CLASSES = dict(zip(MODELS, (CureMixture, CurePromotionTime, CureLatentClass, CureJoint)))
BASELINE = dict(zip(BASELINES, ("cox", Piecewise(2), "weibull", Spline(1)), strict=True))
FEATURES = [feature for feature in F if feature not in (*MODELS, *BASELINES)]
FITTING = {F.REML, F.SAMPLER, F.BAYES, F.PRIORS, F.FIXED, F.ROBUST, F.PENALISED}
TIES = {F.EFRON, F.GROUPED}
SLOW = {F.STRATA, F.CLUSTER, F.GAMMA, F.START_STOP, F.SPLINE, F.SHAPE, F.TVC, F.PENALISED, *TIES}
"""The features whose refusals are left to the slow set."""
JOINT, AT = joint_variant(48, changing=True), np.arange(48)
ROWS = PLAIN.iloc[:48].assign(
    id=AT // 2, enum=AT % 2 + 1, site=AT // 12, stage=AT % 2, gappy=PLAIN.x[:48].mask(AT % 8 == 0)
)


def build(used):
    """The model that a user would write for these features."""
    (model,), (baseline,) = used & {*MODELS}, used & {*BASELINES}
    data, options, right = ROWS, {"baseline": BASELINE[baseline]}, "gappy" if F.COVARIATES in used else "x"
    if model is F.JOINT:
        data = ROWS.assign(id=JOINT.data.id, time=JOINT.data.time, event=JOINT.data.event)
        data = data.assign(entry=data.time / 2, lower=data.time / 2, upper=data.time.where(data.event == 1))
        options |= {"longitudinal": "y ~ t + (1 | id)", "visits": JOINT.options["visits"], "time": "t"}
        right += " + dose" if F.TIME_VARYING in used else ""
    if used & TIES:
        data = data.assign(time=np.ceil(data.time * 8) / 8)
    if F.START_STOP in used:
        data = start_stop(data if F.ENTRY in used else data.assign(entry=0.0)).drop(columns="dose")
        data["enum"] = data.groupby("id").cumcount()
    left = "Surv(entry, time, event)" if used & {F.ENTRY, F.START_STOP} else "Surv(time, event)"
    left = "Interval(lower, upper)" if F.INTERVAL in used else left
    terms = {F.NESTED: "(1 | site)", F.AR1: "ar1(enum | id)", F.RANDOM: "(1 | id)"}
    terms |= {
        F.GAMMA: "frailty(id)",
        F.STRATA: "strata(stage)",
        F.CLUSTER: "cluster(site)",
        F.TVC: "tvc(trt, 0)",
    }
    if used & {F.AR1, F.GAMMA}:
        del terms[F.RANDOM]
    right = " + ".join([right, *(term for feature, term in terms.items() if feature in used)])
    if model is F.MIXTURE and F.RANDOM in used and F.LATENCY not in used:
        options["cure"] = "~ 1"  # each random term once, which keeps the integrals small
    keywords = {
        F.WEIGHTS: {"weights": "w"},
        F.BACKGROUND: {"background_hazard": "background"},
        F.LATENCY: {"latency": "~ trt"},
        F.NO_CURE: {"cure": False},
        F.THRESHOLD: {"cure_threshold": data.time[data.event == 1].max() + 0.1},
        F.COVARIATES: {"covariates": ["gappy ~ 1"]},
        F.TIME_VARYING: {"time_varying": JOINT.options["time_varying"]},
        F.START_STOP: {"id": "person"},
        F.SHAPE: {"shape": "~ trt"},
        F.EFRON: {"ties": "efron"},
        F.GROUPED: {"ties": "grouped"},
    }
    for feature in used & keywords.keys():
        options |= keywords[feature]
    return quietly(CLASSES[model].from_formula, f"{left} ~ {right}", data, **options)


def fit(model, used):
    """A few steps of the fit that these features ask for."""
    if F.BAYES in used:
        return quietly(model.fit_bayes, draws=8, chains=1, seed=0, tune=20)
    if F.PENALISED in used:
        return quietly(model.fit_regularized, 0.05, maxiter=1)
    options = {"method": "ml"}
    if F.REML in used:
        options = {"method": "reml"}
    elif F.SAMPLER in used:
        options = {"method": "mcem", "samples": 4, "burn_in": 1}
    if F.PRIORS in used:
        options["priors"] = "default"
    if F.FIXED in used:
        options["fixed"] = {model.exog_names[0]: 0.1}
    if F.ROBUST in used:
        options["cov_type"] = "cluster" if F.CLUSTER in used else "HC0"
    return quietly(model.fit, maxiter=1, **options)


def combinations():
    singles = itertools.product(MODELS, BASELINES, FEATURES)
    found = [with_implied({*features}) for features in singles]
    for pair in itertools.combinations(FEATURES, 2):
        baseline = F.COX if {F.REML, *TIES} & {*pair} else F.PARAMETRIC
        baseline = F.SPLINE if F.TVC in pair else baseline
        found.append(with_implied({F.MIXTURE, baseline, *pair}))
    for used in found:
        if F.SAMPLER in used and not used & {F.COVARIATES, F.RANDOM}:  # it needs something to sample
            used.add(F.RANDOM)
        if used >= {F.MIXTURE, F.EFRON} and not used & {F.LATENCY, F.THRESHOLD}:  # it needs Cox's own model
            used.add(F.NO_CURE)
    return {
        " ".join(sorted(feature.name for feature in used)): used for used in found if can_be_written(used)
    }


def can_be_written(used):
    one_outcome, one_method = not used >= {F.ENTRY, F.INTERVAL}, len(used & {F.REML, F.SAMPLER, F.BAYES}) < 2
    if F.BAYES in used and used & {F.FIXED, F.ROBUST, F.PRIORS}:
        return False
    if F.PENALISED in used and used & {*FITTING, F.CLASSES, F.JOINT} != {F.PENALISED}:
        return False
    return one_outcome and one_method and not (used >= {F.LATENCY, F.NO_CURE} or used >= TIES)


ALL = combinations()
EXCLUDED = [name for name, used in ALL.items() if refusal(used)]
ALLOWED = [name for name in ALL if name not in EXCLUDED]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if ALL[name] & SLOW else name for name in EXCLUDED]
)
def test_excluded(name):
    words = "not support|cannot|needs|no meaning|takes no argument|supports one|takes random|covers|not give"
    with pytest.raises(ValueError, match=words):
        fit(build(ALL[name]), ALL[name])


@pytest.mark.parametrize("name", ALLOWED)
@pytest.mark.slow
def test_allowed(name):
    used, model = ALL[name], build(ALL[name])
    assert model.internals.problem.features >= used - FITTING - {*MODELS}
    params = fit(model, used).params.to_numpy()
    direction = np.random.default_rng(0).normal(size=len(params))
    direction /= np.sqrt(abs(np.diag(model.hessian(params))) + 1)
    rise = model.loglike(params + 1e-4 * direction) - model.loglike(params - 1e-4 * direction)
    # Moving nodes leave a difference of the order of the quadrature error.
    assert rise / 2e-4 == pytest.approx(model.score(params) @ direction, abs=2e-3)
