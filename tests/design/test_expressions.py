"""An expression gives the model that its stored column gives, on any types, rows and names."""

import collections
import datetime
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from variants import joint_variant, mixture, plain, promotion, quietly

from sm_cure import CureJoint, DroppedRowsWarning, FormulaWarning, Piecewise
from sm_cure.design.columns import decimals

SIZE = 120


def table():
    rng = np.random.default_rng(0)
    stage = pd.Series(rng.choice(["I", "II", "III"], SIZE))
    return plain(SIZE).assign(
        stage=stage,
        gappy=stage.mask(rng.random(SIZE) < 0.2),
        count=rng.integers(0, 100, SIZE),
        some=pd.Series(rng.integers(0, 4, SIZE)).mask(rng.random(SIZE) < 0.2),
        dose=rng.integers(1, 9, SIZE) / 10,
        flag=rng.random(SIZE) < 0.4,
        when=pd.Timestamp("2019-12-29", tz="Europe/Berlin") + pd.to_timedelta(rng.integers(0, 7, SIZE), "D"),
        price=[f"{value:.2f}".replace(".", ",") for value in rng.uniform(1, 9, SIZE)],
    )


DATA = table()
UNUSED = pd.CategoricalDtype(["0", "I", "Ib", "II", "III"], ordered=True)
TYPES = {
    "stage": [object, "string", "string[pyarrow]", "category", UNUSED],
    "gappy": [object, "string", "string[pyarrow]"],
    "count": ["int8", "uint8", "Int64", "int64[pyarrow]", float, object],
    "some": [float, "Int64", "float32"],
    "dose": [float, "float32", "Float32"],
    "flag": [bool, "boolean", object],
}
VARIABLES = {
    "score": {"I": 1, "II": 2, "III": 4},
    "partial": collections.defaultdict(float, I=1.5),
    "limits": collections.namedtuple("Limits", "low high")(20, 70),
    "lookup": pd.Series(np.sqrt(np.arange(SIZE)[::-1]), np.arange(SIZE)[::-1]),
    "noise": np.random.default_rng(1).normal(size=SIZE),
    "wanted": range(30, 60),
    "date": datetime.date,
}
ROW_BY_ROW = [
    "{stage}.map(score)",
    "{stage}.map(partial) * {x}",
    "{stage}.map({{'I': 0, 'III': 1}})",
    "{stage}.replace({{'III': 'II'}}) if {stage}.dtype != 'category' else {stage}",
    "{stage}.str.len()",
    "{stage}.str[:2]",
    "{gappy}.str.contains('II', na=False)",
    "{some}.replace(np.nan, 9)",
    "{some}.add({x}, fill_value=0)",
    "{stage}.isin(['I', 'III'])",
    "{gappy}.fillna('un)known')",
    "{gappy}.map(score).fillna(0)",
    "{gappy}.isna()",
    "{some}.fillna({x})",
    "np.where({flag} == True, {some}, 0.5)",
    "{count}.between(limits.low, limits.high)",
    "{count}.map(lookup)",
    "{count}.isin(wanted)",
    "{count}.map(lambda count: min(count, limits.high))",
    "[value > limits.low for value in {count}]",
    "pd.cut({count}, [10, 40, 70, 80, 200, 300])",
    "{count}.where({count} < 90)",
    "{dose} > 0.3",
    "{when} >= '2020-01-01'",
    "{when}.dt.day",
    "{when}.dt.date > date(2019, 12, 31)",
    "pd.to_numeric({price}.str.replace(',', '.'))",
]
OF_THE_WHOLE_TABLE = [
    "{x} > {x}.median()",
    "{x} - {x}.groupby({stage}, observed=True).transform('mean')",
    "{x}.rank()",
    "{x}.shift()",
    "pd.qcut({x}, 3, labels=False)",
    "{some}.fillna({x}.mean())",
    "{x} + noise",
]


def disguised(data, rng):
    """The same values with other types, names, order and index; and how a formula names each column."""
    data = data.astype({name: choices[rng.integers(len(choices))] for name, choices in TYPES.items()})
    spellings = [("{}", "{}"), ("{}.1", "{}.1"), ("{} (it's)", 'Q("{} (it\'s)")'), ("{} #+", "`{} #+`")]
    chosen = {name: spellings[rng.integers(4)] for name in [*TYPES, "x", "when", "price"]}
    index = [np.arange(SIZE), rng.permutation(SIZE) + 1000, np.zeros(SIZE, int)][rng.integers(3)]
    data = data.set_axis(index)
    renamed = data.rename(columns={name: own.format(name) for name, (own, _) in chosen.items()})
    return data, renamed, {name: written.format(name) for name, (_, written) in chosen.items()}


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))]
)
@pytest.mark.parametrize("expression", ROW_BY_ROW + OF_THE_WHOLE_TABLE)
def test_an_expression_equals_its_stored_column(expression, seed):
    rng = np.random.default_rng([seed, len(expression)])
    data, renamed, written = disguised(DATA, rng)
    own = {name: column.reset_index(drop=True) for name, column in data.items()}
    if "{some}" in expression:  # pandas cannot put fractions among nullable integers
        own["some"] = own["some"].astype(float)
    value = eval(
        expression.format(**{name: name for name in written}), {"np": np, "pd": pd, **VARIABLES, **own}
    )
    stored = data.assign(stored=pd.Series(value).array)
    subset = [None, (DATA.site > 2).to_numpy()][seed % 2]
    options = {"subset": subset, "cure": False, "baseline": "exponential", "eval_env": VARIABLES}
    want = quietly(mixture, "Surv(time, event) ~ stored", stored, **options).fit()
    fit = quietly(mixture, f"Surv(time, event) ~ I({expression.format(**written)})", renamed, **options).fit()
    assert fit.nobs == want.nobs and np.allclose(fit.params, want.params, atol=1e-6)
    loaded = pickle.loads(pickle.dumps(fit))
    assert np.allclose(loaded.predict(which="median_uncured"), want.predict(which="median_uncured"))
    if expression in ROW_BY_ROW:
        rows = np.flatnonzero(stored.stored.notna())[::-7]
        assert np.allclose(
            loaded.predict(renamed.iloc[rows], "median_uncured"),
            want.predict(stored.iloc[rows], "median_uncured"),
        )
    else:
        with pytest.raises(ValueError, match="whole table|no column 'noise'"):
            fit.predict(renamed.dropna().iloc[:5], "median_uncured")


def test_an_expression_sees_levels_that_no_row_has():
    data = DATA.astype({"stage": UNUSED})
    stored = data.assign(a=data.stage.cat.codes, b=data.stage > "Ib")
    for term, column in [("stage.cat.codes", "a"), ("I(stage > 'Ib')", "b")]:
        fit, want = (promotion(f"Surv(time, event) ~ {each}", stored).fit() for each in (term, column))
        assert np.allclose(fit.params, want.params)
        assert fit.predict({"stage": ["Ib"]}).iloc[0] == pytest.approx(
            want.predict({"a": 2, "b": False}).iloc[0]
        )


def test_rows_where_an_expression_is_missing_are_dropped_by_its_name():
    with pytest.warns(DroppedRowsWarning, match=r"in stage.map\(\{'I': 0, 'II': 1\}\) \(\d+\)"):
        model = mixture("Surv(time, event) ~ stage.map({'I': 0, 'II': 1})", DATA)
    assert len(model.endog) == (DATA.stage != "III").sum()
    with pytest.warns(DroppedRowsWarning, match=r"in Interval\(lower, upper\) \(1\): row 0"):
        mixture(
            "Interval(lower, upper) ~ x",
            DATA.mask(DATA.index.to_series() == 0, axis=0)[["lower", "upper"]].assign(x=DATA.x),
            baseline="weibull",
        )


def test_a_gap_that_spoils_a_summary_leaves_it_to_the_fitted_rows():
    fit, want = (
        quietly(mixture, f"Surv(time, event) ~ {term}", DATA, cure=False).fit()
        for term in ("I(some - np.median(some)) + some.astype(int):x", "some + some:x")
    )
    assert fit.llf == pytest.approx(want.llf)


@pytest.mark.parametrize("term", ["I(x - base.loc[x.index])", "adjusted(x)", "ifelse(x > 0, adjusted(x), x)"])
def test_an_expression_sees_the_callers_index(term):
    base, data = DATA.background * 50, DATA[DATA.site > 0].sample(frac=1, random_state=0)
    stored = (data.x - base).where((data.x > 0) | ("ifelse" not in term), data.x)
    variables = {"base": base, "adjusted": lambda values: values - base.loc[values.index]}
    fit, want = (
        promotion(f"Surv(time, event) ~ {each}", data.assign(stored=stored), eval_env=variables).fit()
        for each in (term, "stored")
    )
    assert np.allclose(fit.params, want.params)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "w.cumsum()"])
def test_a_term_of_the_whole_table_is_kept_while_other_columns_are_set(term):
    data = DATA.assign(stored=DATA.w.cumsum() if "w" in term else DATA.x - DATA.x.mean())
    fit, want = (promotion(f"Surv(time, event) ~ trt + {each}", data).fit() for each in (term, "stored"))
    assert np.allclose(*(each.contrast({"trt": [0, 1]}).summary_frame() for each in (fit, want)))
    assert np.allclose(*(each.standardize().summary_frame() for each in (fit, want)))
    with pytest.raises(ValueError, match="whole table"):
        fit.contrast({"w" if "w" in term else "x": [1, 2]})


def test_new_dates_are_read_in_the_fitted_zone():
    fit = promotion("Surv(time, event) ~ when.dt.day", DATA).fit()
    want = fit.predict(DATA[:9])
    for when in (
        DATA.when.dt.tz_convert("UTC"),
        DATA.when.dt.tz_localize(None),
        DATA.when.dt.strftime("%Y-%m-%d"),
    ):
        assert np.allclose(fit.predict(DATA.assign(when=when)[:9]), want)


def test_variables_that_change_after_the_fit_do_not_change_it():
    score, factor = {"I": 1, "II": 2, "III": 4}, [2.0]

    def scaled(values):
        return factor[0] * values

    fit = promotion("Surv(time, event) ~ stage.map(score) + scaled(x)", DATA).fit()
    before = fit.predict(DATA)
    score["I"], factor[0] = 9, 5.0
    assert fit.predict(DATA).equals(before) and pickle.loads(pickle.dumps(fit)).predict(DATA).equals(before)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=5)",
        "ns(x, 3)",
        "poly(x, 2)",
        "center(x) + I(center(x)**2)",
        "standardize(x, ddof=1)",
        "patsy.center(x)",
        "cr(x, df=3, constraints='center')",
        "trt + offset(center(x))",
        "trt + offset(standardize(x) / 10)",
    ],
)
def test_a_stateful_term_takes_weights_as_repeated_rows_and_remembers_them(term):
    data, options = (
        DATA.assign(w=np.where(DATA.x > 0.5, 6, 1)),
        {"baseline": "weibull", "eval_env": {"patsy": patsy}},
    )
    fit = mixture(f"Surv(time, event) ~ {term}", data, cure=False, weights="w", **options).fit()
    want = mixture(
        f"Surv(time, event) ~ {term}", data.loc[data.index.repeat(data.w)], cure=False, **options
    ).fit()
    assert np.allclose(fit.params, want.params, atol=1e-6)
    assert np.allclose(fit.predict(data[:3], "median_uncured"), fit.predict(which="median_uncured")[:3])


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=6, degree=2)",
        "bs(x, knots=[0], lower_bound=-4)",
        "standardize(x)",
        "scale(x, rescale=False)",
    ],
)
def test_our_transforms_are_patsys(term):
    columns = patsy.dmatrix(term, DATA, return_type="dataframe").iloc[:, 1:]
    fit = mixture(f"Surv(time, event) ~ {term}", DATA, cure=False, baseline="weibull").fit()
    stored = columns.set_axis([f"b{at}" for at in range(columns.shape[1])], axis=1).join(
        DATA[["time", "event"]]
    )
    assert np.allclose(
        fit.params, mixture("Surv(time, event) ~ .", stored, cure=False, baseline="weibull").fit().params
    )
    assert list(fit.params.index[1:-1]) == [f"latency_{name}" for name in columns]


def test_a_transform_imported_from_patsy_is_the_built_in_one():
    fits = [
        quietly(promotion("Surv(time, event) ~ bs(x, df=4)", DATA, eval_env=names).fit)
        for names in ({}, {"bs": patsy.bs})
    ]
    with pytest.warns(FormulaWarning):
        assert fits[0].predict({"x": [4]}).equals(fits[1].predict({"x": [4]}))


def test_expressions_in_a_joint_models_tables():
    base = joint_variant(30)
    visits = base.options["visits"].assign(kind=lambda d: np.where(d.index % 3, "a", "b"))
    subjects = base.data.assign(grade=np.where(base.data.z2 > 0, "high", None))
    written = base.but(
        formula="Surv(time, event) ~ grade.fillna('low') + I(z1 - z1.mean())",
        longitudinal="center(y) ~ t + kind.map({'a': 0, 'b': 3}) + I(z2 - z2.mean()) + (1 | id)",
        data=subjects,
        visits=visits,
        subset=subjects.index > 4,
    ).fit()
    stored = base.but(
        formula="Surv(time, event) ~ a + b",
        longitudinal="c ~ t + d + e + (1 | id)",
        data=subjects.assign(
            a=subjects.grade.fillna("low"),
            b=subjects.z1 - subjects.z1.mean(),
            e=subjects.z2 - subjects.z2.mean(),
        ),
        visits=visits.assign(
            c=visits.y - visits.y[visits.id.isin(subjects.id[5:])].mean(), d=3 * (visits.kind == "b")
        ),
        subset=subjects.index > 4,
    ).fit()
    assert np.allclose(written.params, stored.params, atol=1e-6)
    assert np.allclose(written.predict(), stored.predict(), atol=1e-6)


def test_a_grouping_that_depends_on_the_table_is_the_fitted_one_for_new_rows():
    fit = quietly(mixture("Surv(time, event) ~ (1 | cut(x, 6))", DATA, cure=False, baseline="weibull").fit)
    assert np.allclose(
        *(fit.predict(new, "survival", [1], effects="cluster")[:4] for new in (DATA[:4], None))
    )


@pytest.mark.parametrize("term", ["bs(x, df=4)", "ns(x, 2)", "cr(x, df=3, constraints='center')"])
def test_a_spline_warns_beyond_the_data(term):
    fit = quietly(promotion(f"Surv(time, event) ~ {term}", DATA).fit)
    fit.predict({"x": [DATA.x.min(), DATA.x.max()]})
    with pytest.warns(FormulaWarning, match="is asked about 9"):
        fit.predict({"x": [0, 9]})
    with pytest.warns(FormulaWarning, match="is asked about -7"):
        fit.standardize(at={"x": [-7]})


def test_single_precision_means_the_decimals_that_it_prints():
    data = DATA.assign(time=np.ceil(DATA.time * 10) / 10)
    cuts, times = np.array([0.3, 0.6, 1.2]), np.array([0.6, 0.7, 1.3])
    for baseline in (lambda kind: "cox", lambda kind: Piecewise(cuts.astype(kind))):
        curves = [
            mixture("Surv(time, event) ~ 1", data.astype({"time": kind}), baseline=baseline(kind))
            .fit()
            .predict(data[:1], "survival", times.astype(kind))
            for kind in ("float32", "float64")
        ]
        pd.testing.assert_frame_equal(*curves)


def test_the_decimals_are_those_of_repr():
    rng = np.random.default_rng(0)
    values = np.concatenate(
        [rng.normal(size=2000) * 10 ** rng.uniform(-3, 4, 2000), np.arange(2000) / 100]
    ).astype("float32")
    assert np.array_equal(decimals(values), [float(str(value)) for value in values])


def test_automatic_cuts_and_knots_cope_with_ties():
    data = DATA.assign(time=np.ceil(DATA.time), nodes=(DATA["count"] - 60).clip(lower=0))
    fit = quietly(mixture("Surv(time, event) ~ 1", data, baseline=Piecewise(6), cure=False).fit)
    events = pd.cut(data.time[data.event == 1], [0, *fit.baseline["stop"]]).value_counts(sort=False)
    exposure = [
        (data.time.clip(low, high) - low).sum() for low, high in fit.baseline[["start", "stop"]].to_numpy()
    ]
    assert 1 < len(events) < 6 and np.allclose(fit.baseline["estimate"], events / exposure)
    knot = data.nodes.quantile(2 / 3)  # the other tertile is 0, which is an outer knot
    tied, want = (
        quietly(promotion(f"Surv(time, event) ~ ns(nodes, {how})", data).fit)
        for how in ("3", f"knots={knot}")
    )
    assert tied.llf == pytest.approx(want.llf)


def test_a_summary_of_subjects_over_their_visits_is_doubted():
    base = joint_variant(40)
    options = base.options | {"longitudinal": "y ~ t + I(t * (z1 > z1.mean())) + (1 | id)"}
    with pytest.warns(FormulaWarning, match="summarises z1 over the visits"):
        CureJoint.from_formula("Surv(time, event) ~ z1", base.data, **options)
    options["longitudinal"] = "y ~ t + I(abs(z1) * (t - t.mean())) + t:I(z2 - z2.mean()) + (1 | id)"
    CureJoint.from_formula("Surv(time, event) ~ z1", base.data, **options)
