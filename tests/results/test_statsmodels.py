"""What statsmodels' users expect of a model and its results, against statsmodels itself and against algebra."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col
from variants import GAPPY, PLAIN, STAGED, SURV, VARIANTS, fitted, mixture, quietly

from sm_cure import CureLatentClass, CureMixture, CurePromotionTime
from sm_cure.exceptions import NotAvailableError

# Everyone who is censored outlasts the last event, so the incidence is an ordinary logistic regression.
KNOWN = STAGED.assign(time=STAGED.time.where(STAGED.event == 1, 99), event=STAGED.event.astype(int))
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": KNOWN.site.to_numpy(), "use_correction": True}}


def twins(right="stage + trt * x", weights=None, **options):
    ours = mixture(f"Surv(time, event) ~ {right}", KNOWN, latency="~ 1", weights=weights)
    theirs = smf.glm(
        f"event ~ {right}", KNOWN, family=sm.families.Binomial(), freq_weights=KNOWN.get(weights)
    )
    return quietly(ours.fit, **options), theirs.fit(tol=1e-12, **options)


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w"},
        {"cov_type": "hc0"},
        CLUSTERED,
        {"cov_type": "Cluster", "cov_kwds": CLUSTERED["cov_kwds"] | {"df_correction": False}},
    ],
)
def test_tests_and_degrees_of_freedom_are_those_of_a_glm(options, use_t):
    ours, theirs = twins(use_t=use_t, **options)
    degrees = getattr(theirs, "df_resid_inference", theirs.df_resid)
    assert ours.df_resid == ours.model.df_resid == theirs.df_resid
    assert getattr(ours, "df_resid_inference", None) == getattr(theirs, "df_resid_inference", None)
    assert np.allclose(ours.pvalues, theirs.pvalues) and np.allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert np.allclose(ours.ratios()[["lower", "upper"]], np.exp(theirs.conf_int()[1:]))
    assert np.allclose(ours.summary2().tables[1], theirs.summary2().tables[1])
    assert list(ours.summary2().tables[1]) == list(theirs.summary2().tables[1])
    assert ("P>|t|" in ours.summary().as_text()) == use_t
    rows = np.eye(6)[1:3]
    assert np.allclose(ours.t_test(rows).summary_frame(), theirs.t_test(rows).summary_frame())
    assert ours.wald_test(rows).pvalue == pytest.approx(theirs.wald_test(rows, scalar=True).pvalue)
    assert ours.f_test(rows).pvalue == pytest.approx(stats.f.sf(theirs.f_test(rows).statistic, 2, degrees))
    terms = {
        "skip_single": True,
        "combine_terms": ["trt"],
        "extra_constraints": [("own", rows)],
        "scalar": True,
    }
    table, truth = ours.wald_test_terms(**terms).table, theirs.wald_test_terms(**terms).table
    assert list(table.index) == ["incidence_stage", "trt", "own"] and list(table) == list(truth)
    assert np.allclose(table, truth.astype(float))


@pytest.mark.parametrize("term", ["stage", "C(stage, Sum)", "C(stage, levels=['c', 'a', 'b'])", "C(w)"])
def test_pairwise_comparisons_are_those_of_a_glm(term):
    ours, theirs = twins(f"x + {term}")
    for options in [{}, {"method": ["bonferroni", "fdr_bh"], "factor_labels": list("uvw")}]:
        truth = theirs.t_test_pairwise(term, **options).result_frame
        pd.testing.assert_frame_equal(
            ours.t_test_pairwise(f"incidence_{term}", **options).result_frame, truth
        )


def test_pairwise_needs_one_factor_of_one_submodel():
    fit = fitted("exponential")
    for name, words in [
        ("stage", "several submodels"),
        ("latency_x", "is not one"),
        ("latency_stag", "mean"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.t_test_pairwise(name)
    assert fit.t_test_pairwise("latency_stage").result_frame.coef["c-a"] == pytest.approx(
        fit.params["latency_stage[T.c]"]
    )


def test_use_t_can_be_set_later_and_is_saved():
    fit = mixture(SURV, PLAIN).fit(cov_type="cluster", cov_kwds={"groups": "site"})
    asks = [
        lambda fit, alpha: fit.conf_int(alpha),
        lambda fit, alpha: fit.get_prediction(PLAIN[:3], "survival", [1]).conf_int(alpha),
        lambda fit, alpha: fit.contrast({"trt": [0, 1]}).conf_int(alpha),
        lambda fit, alpha: fit.get_margeff().conf_int(alpha),
    ]
    wider = [ask(fit, 2 * stats.norm.sf(stats.t.isf(0.025, 11))) for ask in asks]
    fit.use_t = True
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert each.use_t and each.t_test("latency_x = 0").df_denom == 11
        assert all(np.allclose(ask(each, 0.05), truth) for ask, truth in zip(asks, wider))
        table = each.baseline
        reach = np.log(table.upper / table.cumulative_hazard) * table.cumulative_hazard / table.std_err
        assert np.allclose(reach, stats.t.isf(0.025, 11))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_weights_are_repeated_rows(cov_type):
    counts = PLAIN.assign(time=np.ceil(PLAIN.time / 3).clip(upper=2)).groupby(["time", "event", "trt"]).size()
    counts = counts.rename("w").reset_index().assign(group=lambda table: table.index)
    options = {"groups": "group", "use_correction": True} if cov_type == "cluster" else None
    fits = [
        mixture("Surv(time, event) ~ trt", rows, cure=False, baseline="weibull", weights=weights).fit(
            cov_type=cov_type, cov_kwds=options, use_t=True
        )
        for rows, weights in [(counts, "w"), (counts.loc[counts.index.repeat(counts.w)], None)]
    ]
    for ask in [
        lambda fit: [fit.df_resid, fit.bic, fit.llnull, fit.f_test("latency_trt = 0").pvalue],
        lambda fit: fit.summary2().tables[1],
        lambda fit: fit.wald_test_terms().table,
        lambda fit: fit.baseline,
    ]:
        assert np.allclose(*map(ask, fits), rtol=1e-5, atol=0)


def test_weights_that_leave_no_degrees_of_freedom():
    fit = quietly(mixture(SURV, PLAIN, baseline="weibull", weights=np.full(200, 1 / 200)).fit)
    for call in (lambda: fit.f_test("latency_x = 0"), lambda: setattr(fit, "use_t", True)):
        with pytest.raises(ValueError, match="Weights count as frequencies"):
            call()


def test_a_parameter_held_at_zero_is_a_term_left_out():
    held = mixture(SURV, PLAIN).fit(fixed={"incidence_x": 0, "latency_x": 0}, use_t=True, **CLUSTERED)
    left_out = mixture("Surv(time, event) ~ trt", PLAIN).fit(use_t=True, **CLUSTERED)
    assert held.df_resid == left_out.df_resid and np.allclose(held.pvalues.dropna(), left_out.pvalues)


def test_mice_pools_by_rubins_rules():
    np.random.seed(0)
    data = mice.MICEData(GAPPY[["time", "event", "trt", "x"]].astype(float))
    run = mice.MICE(SURV, CureMixture, data, n_skip=0, init_kwds={"baseline": "weibull"})
    pooled = quietly(run.fit, 1, 3)
    estimates = pd.DataFrame([fit.params for fit in run.results_list])
    between = (1 + 1 / 3) * estimates.cov()
    total = sum(fit.cov_params() for fit in run.results_list) / 3 + between
    assert (np.diag(between) > 0).all() and np.allclose(pooled.params, estimates.mean())
    assert np.allclose(pooled.cov_params(), total) and np.allclose(run.combine().cov_params(), total)
    assert np.allclose(pooled.frac_miss_info, np.diag(between) / np.diag(total))
    assert list(pooled.summary().tables[1].index) == list(estimates)
    first = run.results_list[0]  # MICE has since written other values into the table
    assert pickle.loads(pickle.dumps(first)).model.loglike(first.params) == pytest.approx(first.llf)


def test_summary_col_mixes_fits_of_every_kind():
    fits = [fitted("mixture cox"), fitted("bayes mixture"), smf.ols("time ~ x", PLAIN).fit()]
    info = {"N": lambda fit: f"{fit.nobs:.0f}"}
    table = summary_col(fits, model_names=list("abc"), stars=True, info_dict=info).tables[0]
    at, draws = list(table.index).index("latency_x"), fits[1].draws["latency_x"]
    tail = 2 * min((draws < 0).mean(), (draws > 0).mean())
    truths = [
        (fits[0].params["latency_x"], fits[0].bse["latency_x"], fits[0].pvalues["latency_x"]),
        (draws.mean(), draws.std(), tail),
    ]
    for name, (value, error, p) in zip("ab", truths):
        stars = "*" * sum(p < level for level in (0.1, 0.05, 0.01))
        assert list(table[name].iloc[at : at + 2]) == [f"{value:.4f}{stars}", f"({error:.4f})"]
    assert list(table.loc["N"]) == ["200"] * 3 and fits[1].pvalues["latency_x"] == tail


def test_the_null_model_is_that_of_a_logistic_regression():
    ours, theirs = twins()[0], smf.logit("event ~ stage + trt * x", KNOWN).fit(disp=0)
    assert (ours.llr, ours.llr_pvalue) == pytest.approx((theirs.llr, theirs.llr_pvalue))
    assert ours.prsquared == 1 - ours.llf / ours.llnull
    assert np.allclose(ours.fittedvalues, 1 - theirs.predict())
    levels = twins("0 + stage + trt * x")[0]
    assert (levels.llnull, levels.llr_pvalue) == pytest.approx((ours.llnull, ours.llr_pvalue))


@pytest.mark.parametrize(
    ("name", "right"),
    [("mixture piecewise", "offset(w / 10)"), ("gaps cox", "1"), ("few large clusters", "(1 | cluster)")],
)
def test_the_null_model_keeps_all_but_the_covariates(name, right):
    assert fitted(name).llnull == pytest.approx(
        VARIANTS[name].but(formula=f"Surv(time, event) ~ {right}").fit().llf
    )


def test_resid_is_the_event_less_the_cumulative_hazard():
    fit = fitted("gompertz")
    expected = np.diag(fit.predict(which="cumulative_hazard", times=PLAIN.time[:5]))
    assert np.allclose(fit.resid[:5], PLAIN.event[:5] - expected)


@pytest.mark.parametrize(
    ("name", "member", "words"),
    [
        ("few large clusters, reml", "llnull", "no likelihood"),
        ("tied sandwich", "llr_pvalue", "would ignore cov_type"),
        ("mixture entry", "prsquared", "units"),
        ("mixture interval", "resid", "right-censored"),
        ("bayes mixture", "llnull", "dic or lpml"),
        ("bayes mixture", "wald_test", "draws"),
    ],
)
def test_what_has_no_meaning_is_refused(name, member, words):
    with pytest.raises(NotAvailableError, match=words):
        getattr(fitted(name), member)


def test_no_inherited_member_is_left_unexamined():
    """A release of statsmodels that adds a member fails this, until someone has seen what it does here."""
    fit = fitted("mixture cox")
    for own, base, fine in [
        (fit, LikelihoodModelResults, {"f_test"}),
        (fit.model, GenericLikelihoodModel, {"endog_names", "nloglike"}),
    ]:
        ours = {
            name for cls in type(own).__mro__ if cls.__module__.startswith("sm_cure") for name in vars(cls)
        }
        assert {name for name in dir(base) if not name.startswith("_")} - ours == fine
    assert fit.model.nloglike(fit.params) == pytest.approx(-fit.llf)
    assert fit.model.endog_names == "Surv(time, event)"
    for member in ("expandparams", "reduceparams", "hessian_factor"):
        with pytest.raises(NotAvailableError, match=member):
            getattr(fit.model, member)(fit.params)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cov_type": "robust"}, "write cov_type='HC0', or 'cluster'"),
        ({"cov_type": "HC3"}, "least squares"),
        ({"cov_type": "HAC"}, "time series"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": PLAIN[["site", "trt"]]}}, "two-way"),
        ({"callback": print}, "callback is not available"),
        ({"retall": True}, "retall is not available"),
        ({"skip_hessian": True}, "skip_hessian is not available"),
        ({"fargs": (1,)}, "fargs is not available"),
        ({"use_t": "no"}, "True or False"),
    ],
)
def test_keywords_of_fit_are_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        fitted("mixture cox").model.fit(**options)


def test_keywords_of_fit_that_work():
    model, defaults = (
        mixture(SURV, PLAIN),
        {"callback": None, "retall": 0, "skip_hessian": False, "fargs": ()},
    )
    assert model.fit(use_t=None, disp=0, full_output=1, **defaults).llf == fitted("mixture cox").llf
    assert "ConvergenceWarning" in dict(model.fit(maxiter=1, warn_convergence=False).notes)


X = PLAIN[["trt", "x"]].to_numpy(float)
ONES = np.ones((len(X), 1))


@functools.cache
def from_arrays(constant):
    exog = {"none": X, "first": np.hstack([ONES, X]), "last": np.hstack([X, ONES])}[constant]
    return CureMixture(PLAIN.time.to_numpy(), exog, PLAIN.event.to_numpy()).fit(), exog


@pytest.mark.parametrize("constant", ["none", "first", "last"])
def test_arrays_in_predict(constant):
    (fit, exog), truth = from_arrays(constant), fitted("mixture cox").predict()
    treated = int(np.argmax(X[:, 0]))  # a row whose 1 could be taken for the constant
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        for new in (exog, X, exog.tolist(), pd.DataFrame(exog), {"x1": X[:, 0], "x2": X[:, 1]}):
            assert np.allclose(each.predict(new), truth)
        assert np.allclose(each.predict(exog=exog[treated], transform=False), [truth[treated]])
        assert np.allclose(each.get_prediction(exog=exog).predicted, truth)
        assert each.standardize(exog).predicted.item() == pytest.approx(truth.mean())


def test_a_second_array_in_predict():
    time, event, x, z = PLAIN.time, PLAIN.event, X[:, 1], X[:, 0]
    fit = CureMixture(time, x, event, exog_cure=z).fit()
    truth = special.expit(-fit.params["incidence_Intercept"] - fit.params["incidence_z1"] * z)
    assert np.allclose(fit.predict(x, exog_cure=z), truth)
    assert np.allclose(fit.predict(PLAIN.x, exog_cure=sm.add_constant(z)), truth)
    assert fit.standardize({"x1": x}, at={"z1": 0}).predicted.item() == pytest.approx(truth[z == 0][0])
    for model, argument in [(CurePromotionTime, "exog_latency"), (CureLatentClass, "exog_membership")]:
        other = quietly(model(time, x, event, baseline="exponential", **{argument: z}).fit, n_starts=1)
        assert np.allclose(
            other.predict(x, "survival", [1], **{argument: z}), other.predict(None, "survival", [1])
        )
    for arguments, words in [
        ({"new": x}, "Pass exog_cure= too"),
        ({"new": x, "exog_cure": z[:5]}, "exog_cure has 5"),
        ({"new": x, "exog_latency": z}, "not built with"),
        ({"new": x, "exog": x}, "two names"),
        ({"new": X, "exog_cure": z}, "one column too many"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.predict(**arguments)


def test_rows_that_cannot_be_told_apart_are_refused():
    with pytest.raises(ValueError, match="told from the covariates"):
        from_arrays("none")[0].predict([[1, 0.5, 1]])
    with pytest.raises(ValueError, match="no constant as column 0"):
        from_arrays("first")[0].predict(from_arrays("last")[1])
    with pytest.raises(ValueError, match="must be a DataFrame"):
        fitted("mixture cox").predict(X)
    with pytest.raises(ValueError, match="transform=False"):
        fitted("mixture cox").predict(PLAIN, transform=False)
