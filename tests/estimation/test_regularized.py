"""Penalised fits, against their optimality conditions, a general optimiser, and the ordinary fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from sm_cure import (
    ConvergenceWarning,
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    FollowUpWarning,
    Piecewise,
    SelectionWarning,
    SeparationWarning,
    Spline,
    compare_models,
    cross_validate,
    cure_test,
    metrics,
    plots,
)
from sm_cure.design.folds import split_rows

pytestmark = pytest.mark.filterwarnings("ignore::sm_cure.FollowUpWarning")


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, p))
    uncured = rng.random(n) < special.expit(0.5 + z[:, 0] - z[:, 1])
    event = np.where(uncured, rng.weibull(1.5, n) * np.exp(-0.5 * z[:, 2]), np.inf)
    censored = rng.uniform(1, 10, n)
    columns = pd.DataFrame(z * rng.uniform(0.1, 9, p) + rng.normal(0, 5, p)).add_prefix("x")
    return columns.assign(time=np.minimum(event, censored), status=1 * (event <= censored))


WIDE, DOT = draw(80, 120), "Surv(time, status) ~ ."
DATA = draw(300, 5).assign(
    g=list("abc") * 100,
    w=[1, 2, 3, 1] * 75,
    entry=lambda d: d.time * ([0, 0.5] * 150),
    month=lambda d: np.ceil(d.time * 4),
    upper=lambda d: (d.time * 1.3).where(d.status == 1),
    rate=0.02,
)
X = "x0 + x1 + x2 + x3 + x4"
PLAIN = f"Surv(time, status) ~ {X}"
VARIANTS = {
    "cox": (CureMixture, PLAIN, {}),
    "weights": (CureMixture, PLAIN, {"weights": "w", "baseline": "weibull"}),
    "promotion": (CurePromotionTime, PLAIN, {}),
    "piecewise": (
        CurePromotionTime,
        PLAIN,
        {"baseline": Piecewise(3), "latency": f"~ {X}", "transform": "odds"},
    ),
    "entry": (CureMixture, f"Surv(entry, time, status) ~ {X}", {"link": "probit", "tail": "exponential"}),
    "strata": (CureMixture, f"{PLAIN} + strata(g) + offset(rate * w)", {}),
    "smooth strata": (CureMixture, f"{PLAIN} + strata(g)", {"baseline": "lognormal"}),
    "grouped": (CureMixture, f"Surv(month, status) ~ {X}", {"ties": "grouped"}),
    "efron": (CureMixture, f"Surv(month, status) ~ {X}", {"ties": "efron", "cure": False}),
    "interval": (CureMixture, f"Interval(time, upper) ~ {X}", {"baseline": "loglogistic", "shape": "~ x0"}),
    "background": (CureMixture, PLAIN, {"baseline": "gamma", "background_hazard": "rate"}),
    "spline": (CurePromotionTime, f"{PLAIN} + tvc(x2, 1)", {"baseline": Spline(2, flat_tail=True)}),
}
QUICK = ["cox", "weights", "promotion", "piecewise"]
EACH = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in VARIANTS]


def build(name):
    kind, formula, options = VARIANTS[name]
    return kind.from_formula(formula, DATA, **options)


def column_sds(names, data, weights):
    """Those of the slopes' columns, with 0 for any other parameter."""
    columns = {
        f"{key}_{name}": data[name] for key in ("incidence", "latency") for name in data.filter(regex="^x")
    }
    spreads = {name: np.sqrt(np.cov(own, aweights=weights, ddof=0)) for name, own in columns.items()}
    return pd.Series(spreads).reindex(names, fill_value=0)


def require_optimal(fit, data, alpha, share, weights=None):
    """By the model's own score, which the penalised search does not use."""
    weights = np.ones(len(data)) if weights is None else weights
    b, n = fit.params, weights.sum()
    s = column_sds(b.index, data, weights)
    a = pd.Series([alpha.get(name.split("_")[0], 0) for name in b.index], b.index)
    rest = fit.model.score(b) / n - a * (1 - share) * s**2 * b
    off = np.where(b == 0, np.maximum(abs(rest) - a * share * s, 0), rest - a * share * s * np.sign(b))
    assert fit.converged
    np.testing.assert_allclose(off, 0, atol=2e-7)
    penalty = np.sum(a * (share * abs(s * b) + (1 - share) * (s * b) ** 2 / 2))
    assert fit.objective == pytest.approx(penalty - fit.model.loglike(b) / n, abs=1e-10)


@pytest.mark.parametrize("share", [1, 0.4, 0])
@pytest.mark.parametrize("name", EACH)
def test_the_optimality_conditions_hold(name, share):
    model, alpha = build(name), {"incidence": 0.02, "latency": 0.04}
    alpha = {key: value for key, value in alpha.items() if f"{key}_x0" in model.exog_names}
    fit = model.fit_regularized(alpha, share)
    require_optimal(fit, DATA, alpha, share, DATA["w"] if name == "weights" else None)


@pytest.mark.parametrize("name", EACH)
def test_no_penalty_is_the_ordinary_fit(name):
    model = build(name)
    fit, plain = model.fit_regularized(0), model.fit()
    np.testing.assert_allclose((fit.params - plain.params) / plain.bse, 0, atol=1e-5)
    assert (fit.llf, fit.bic) == pytest.approx((plain.llf, plain.bic))
    for which in ("survival", "rmst"):
        np.testing.assert_allclose(
            fit.predict(DATA[:4], which, [2]), plain.predict(DATA[:4], which, [2]), rtol=1e-6
        )
    request = {"which": "survival", "times": [1], "at": {"x0": [0, 1]}}
    found = fit.contrast(**request).summary_frame()
    assert found["estimate"].item() == pytest.approx(plain.contrast(**request).predicted[1].item(), abs=1e-7)
    assert found.drop(columns="estimate").isna().all(axis=None)
    errors = ["std_err", "lower", "upper"]
    pd.testing.assert_frame_equal(
        fit.baseline.drop(columns=errors), plain.baseline.drop(columns=errors), rtol=1e-4
    )
    # Where every slope is still in use, a refit is that same model, with all that its formula had.
    with pytest.warns(SelectionWarning, match="ignore that selection"):
        pd.testing.assert_series_equal(fit.refit().params, plain.params, rtol=1e-6)


@pytest.mark.parametrize("share", [1, 0.3, 0])
def test_more_columns_than_rows(share):
    model, alpha = CureMixture.from_formula(DOT, WIDE), {"incidence": 0.1, "latency": 0.2}
    require_optimal(model.fit_regularized(alpha, share), WIDE, alpha, share)
    with pytest.raises(
        ValueError, match="there are 121, and only 80 rows. Use fewer terms, or fit_regularized"
    ):
        model.fit()
    with pytest.raises(ValueError, match="latency has no fewer unpenalised columns"):
        model.fit_regularized({"incidence": 0.1, "latency": 0}, share)


@pytest.mark.slow
def test_more_than_500_columns_from_arrays():
    data = draw(60, 2100).assign(x5=1.5)
    design = data.filter(regex="^x").to_numpy()
    fit = CurePromotionTime(data["time"], design, data["status"]).fit_regularized(0.2)
    named = CurePromotionTime.from_formula(DOT, data).fit_regularized(0.2)
    assert 0 < len(named.selected["incidence"]) < 40 and named.params["incidence_x5"] == 0
    np.testing.assert_allclose(fit.params, named.params, atol=1e-12)
    theta = np.exp(named.params.iloc[0] + design @ named.params.iloc[1:])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(design), np.exp(-theta), rtol=1e-9)


def test_against_a_general_optimiser():
    """The Weibull mixture written out, with each slope as the difference of two that are at least 0."""
    raw = DATA.filter(regex="^x").to_numpy()
    z, time, event = (raw - raw.mean(axis=0)) / raw.std(axis=0), DATA["time"].to_numpy(), DATA["status"] == 1

    def objective(v):
        b, c = (v[3:13] - v[13:]).reshape(2, 5)
        uncured, total = special.expit(v[0] + z @ b), np.exp(v[1] + z @ c) * time ** np.exp(v[2])
        waiting = uncured * np.exp(-total)
        each = np.where(event, waiting * total * np.exp(v[2]) / time, 1 - uncured + waiting)
        return -np.log(each).mean() + 0.03 * (0.7 * v[3:].sum() + 0.3 * (b @ b + c @ c) / 2)

    bounds = [(None, None)] * 3 + [(0, None)] * 20
    truth = optimize.minimize(objective, np.zeros(23), bounds=bounds, method="L-BFGS-B", tol=1e-14)
    fit = CureMixture.from_formula(PLAIN, DATA, baseline="weibull").fit_regularized(0.03, 0.7)
    assert fit.objective == pytest.approx(truth.fun, abs=1e-9)
    found = fit.params.filter(like="_x") * np.tile(raw.std(axis=0), 2)
    np.testing.assert_allclose(found, truth.x[3:13] - truth.x[13:], atol=1e-4)


def test_weights_are_rows_and_split_rows_are_one():
    repeated = DATA.loc[DATA.index.repeat(DATA["w"])]
    halves = pd.concat(
        [DATA.assign(start=0, time=DATA.time / 3, status=0)[:100], DATA.assign(start=DATA.time / 3)[:100]]
    )
    split = pd.concat([halves, DATA.assign(start=0)[100:]]).rename_axis("who").reset_index()
    truth = CureMixture.from_formula(PLAIN, repeated).fit_regularized(0.03, 0.5)
    for model in (
        CureMixture.from_formula(PLAIN, DATA, weights="w"),
        CureMixture.from_formula(f"Surv(start, time, status) ~ {X}", split, id="who", weights="w"),
    ):
        fit = model.fit_regularized(0.03, 0.5)
        pd.testing.assert_series_equal(fit.params, truth.params, atol=1e-7)
        assert fit.bic == pytest.approx(truth.bic)


def test_unpenalised_terms_and_weights():
    model = CureMixture.from_formula(f"{PLAIN} + g", DATA)
    fit = model.fit_regularized(5, unpenalized=["g", "latency_x2"])
    alone = CureMixture.from_formula("Surv(time, status) ~ g", DATA, latency="~ g + x2").fit()
    pd.testing.assert_series_equal(fit.params[fit.params != 0], alone.params, atol=1e-6)
    assert fit.selected == {"incidence": ["g"], "latency": ["g", "x2"]}
    doubled = {f"latency_{name}": 2 for name in ["g", *X.split(" + ")]}
    np.testing.assert_allclose(
        model.fit_regularized(0.01, 0.5, penalty_weights=doubled).params,
        model.fit_regularized({"incidence": 0.01, "latency": 0.02}, 0.5).params,
        atol=1e-7,
    )
    barred = model.fit_regularized(0.001, penalty_weights={"x0": np.inf, "latency_x0": 1}).params
    assert barred["incidence_x0"] == 0 and barred["latency_x0"] != 0


def test_adaptive_weights():
    model = build("cox")
    first = model.fit_regularized(0.01)
    sizes = abs(first.params * column_sds(first.params.index, DATA, None)).filter(like="_x")
    adaptive = model.fit_regularized(0.01, penalty_weights=first)
    np.testing.assert_allclose(
        adaptive.params, model.fit_regularized(0.01, penalty_weights=1 / sizes).params, atol=1e-9
    )
    assert (first.params == 0).any() and (adaptive.params[first.params == 0] == 0).all()


def test_ridge_degrees_of_freedom():
    fit = build("cox").fit_regularized(0.1, 0)
    information = fit.model.information(fit.params)
    ridge = np.diag(300 * 0.1 * column_sds(fit.params.index, DATA, None) ** 2)
    assert fit.df_modelwc == pytest.approx(
        np.trace(np.linalg.solve(information + ridge, information)), rel=1e-5
    )


def test_it_saves_and_shows_no_errors():
    fit = CureMixture.from_formula(DOT, WIDE).fit_regularized(0.15)
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.predict(WIDE, "survival", [1]), fit.predict(WIDE, "survival", [1]))
    text = str(copy.summary())
    assert text == str(fit.summary()) and "std err" not in text and "P>" not in text
    assert all(
        (f"\n{name} " in text) == (name in sum(fit.selected.values(), [])) for name in WIDE.filter(regex="^x")
    )
    for name in ("bse", "pvalues", "conf_int", "cov_params", "get_prediction"):
        with pytest.raises(ValueError, match="refit"):
            getattr(fit, name)
    with pytest.warns(SelectionWarning):
        refit = copy.refit()
    assert set(refit.params.index) == set(fit.params.index[fit.params != 0])
    assert "ignore that selection" in " ".join(str(pickle.loads(pickle.dumps(refit)).summary()).split())


@pytest.mark.parametrize(
    "name", ["cox", "weights", *(pytest.param(n, marks=pytest.mark.slow) for n in ["promotion", "strata"])]
)
def test_a_path_is_its_fits_and_their_held_out_likelihood(name):
    model, labels, alphas = build(name), np.arange(300) // 100, [0.1, 0.03, 0.005]
    path, truth = model.regularization_path(0.8, labels, alphas=alphas), np.zeros(3)
    kind, formula, options = VARIANTS[name]
    for step, alpha in enumerate(alphas):
        np.testing.assert_allclose(path.params.loc[step], model.fit_regularized(alpha, 0.8).params, atol=1e-6)
        for fold in range(3):
            fit = kind.from_formula(formula, DATA[labels != fold], **options).fit_regularized(alpha, 0.8)
            truth[step] -= (
                2 * (model.loglike(fit.params) - fit.llf) / (DATA["w"].sum() if name == "weights" else 300)
            )
    np.testing.assert_allclose(path.table["cv_deviance"], truth, rtol=1e-7)
    assert path.best is path.results[truth.argmin()]


def test_the_default_path_starts_where_the_first_slope_enters():
    model = build("cox")
    path = model.regularization_path(folds=None, alphas=12, unpenalized="x4")
    first = path.table.iloc[0]
    assert first["n_incidence"] == first["n_latency"] == 1
    assert (
        model.fit_regularized(first["alpha_latency"] * 0.999, unpenalized="x4").df_modelwc == first["df"] + 1
    )
    assert path.best.bic == path.table["bic"].min()
    figure = plots.regularization_path(path)
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == "x0")
    np.testing.assert_allclose(line.get_ydata(), path.params["incidence_x0"] * DATA["x0"].std(ddof=0))
    plots._canvas.pyplot().close(figure)


@pytest.mark.slow
def test_folds_are_seeded_wherever_they_run():
    model = build("weights")
    one, two, other = (
        model.regularization_path(seed=seed, alphas=4, n_jobs=jobs).table
        for seed, jobs in [(1, 1), (1, 2), (2, 1)]
    )
    pd.testing.assert_frame_equal(one, two)
    assert not np.allclose(one["cv_deviance"], other["cv_deviance"])


def test_a_collapse_says_so():
    model = CureMixture.from_formula(PLAIN, DATA[DATA["status"] == 1], baseline="weibull")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.regularization_path(folds=None, alphas=3)
    assert any(
        w.category is FollowUpWarning and "collapsed at 3 of its 3 steps" in str(w.message) for w in caught
    )
    with pytest.warns(FollowUpWarning, match="nobody is cured"):
        model.fit_regularized(0.05)


def test_what_goes_wrong_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="optimality conditions are off"):
        assert not build("cox").fit_regularized(0.01, maxiter=1).converged
    data = DATA.assign(sure=1 * ((DATA["status"] == 1) & (DATA.index < 30)))
    with pytest.warns(SeparationWarning, match="incidence_sure"):
        CureMixture.from_formula(f"{PLAIN} + sure", data).fit_regularized(0.02, unpenalized="sure")


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("at least 0", {"alpha": -1}),
        ("a value for each submodel", {"alpha": {"incidence": 0.1}}),
        ("L1_wt must be from 0", {"alpha": 0.1, "L1_wt": 2}),
        ("'x9', which is no term", {"alpha": 0.1, "unpenalized": ["x9"]}),
        ("that of 'x1' is nan", {"alpha": 0.1, "penalty_weights": {"x1": np.nan}}),
        ("by name", {"alpha": 0.1, "penalty_weights": [1, 2]}),
    ],
)
def test_bad_arguments(message, arguments):
    with pytest.raises(ValueError, match=message):
        build("cox").fit_regularized(**arguments)


def test_models_that_it_does_not_cover():
    with pytest.raises(ValueError, match="fit_regularized does not support random terms"):
        CureMixture.from_formula(f"{PLAIN} + (1 | g)", DATA).fit_regularized(0.1)
    with pytest.raises(ValueError, match="nothing to penalise"):
        CureMixture.from_formula("Surv(time, status) ~ 1", DATA).fit_regularized(0.1)
    assert not hasattr(CureLatentClass, "fit_regularized")


def test_counted_rows_are_dealt_to_the_folds_as_their_people():
    """The truth is the table with a row for each person, in the same folds."""
    data = DATA[:100].assign(w=30)
    model = CureMixture.from_formula(PLAIN, data, baseline="weibull", weights="w")
    held = split_rows(model.internals.problem.study, 3, 0).dealt.astype(int)
    assert (held.sum(axis=0) == 30).all() and (held.sum(axis=1) == 1000).all()
    assert held.var() == pytest.approx(30 * 2 / 9, rel=0.3)  # as if each person were drawn by lot
    people = pd.concat([data.loc[data.index.repeat(own)].assign(fold=at) for at, own in enumerate(held)])
    truth = CureMixture.from_formula(PLAIN, people.reset_index(drop=True), baseline="weibull")
    pairs = (model, 3), (truth, "fold")
    np.testing.assert_allclose(
        *(own.regularization_path(1, folds, alphas=[0.02]).table["cv_deviance"] for own, folds in pairs)
    )
    np.testing.assert_allclose(*(cross_validate(own, [1], folds).scores for own, folds in pairs), rtol=1e-6)


def test_slips_in_cross_validation():
    model = CureMixture.from_formula(f"{PLAIN} + rare", DATA.assign(rare=1.0 * (DATA.index == 7)))
    assert not cross_validate(model, [1], 2, fit=lambda fold: fold.fit_regularized(0.05)).failures
    with pytest.raises(TypeError, match="has seen the held-out rows"):
        cross_validate(model, [1], 2, fit=lambda fold: model.fit_regularized(0.05))
    outlying = DATA.assign(x3=DATA["x3"].mask(DATA.index == 0, 1e4))
    with pytest.warns(UserWarning) as caught:
        CureMixture.from_formula(PLAIN, outlying).regularization_path(folds=2, alphas=[0.1])
    assert any("latency_x3 have values far from the rest" in str(each.message) for each in caught)


def test_studies_of_likelihoods_refuse_it():
    fit = build("weights").fit_regularized(0.05)
    for call in (lambda: compare_models({"a": fit, "b": fit}), lambda: cure_test(fit)):
        with pytest.raises(ValueError, match="penal"):
            call()


@pytest.mark.parametrize(
    "relabel", [lambda risks: risks[1.0], lambda risks: risks[[1.0]].rename(columns=str)]
)
def test_a_risk_is_not_scored_at_another_time(relabel):
    risks = 1 - build("cox").fit_regularized(0.05).predict(DATA, "survival", [1.0])
    with pytest.raises(ValueError, match="are for the times"):
        metrics.brier(DATA["time"], DATA["status"], relabel(risks), [2])
