"""Data as people hold it give the same answer, and bad data a clear error, in all four models."""

import copy
import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from variants import quietly

from sm_cure import (
    CureJoint,
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    DroppedRowsWarning,
    Piecewise,
    simulate,
)

FORMULA = "Surv(time, event) ~ arm + x"
CLEAN = simulate.latent_class(300, seed=5).assign(
    id=np.arange(300),
    arm=lambda d: np.where(d.trt == 1, "new", "control"),
    time=lambda d: np.ceil(d.time * 20) / 20,
)
VISITS = pd.DataFrame({"id": np.arange(300).repeat(2), "t": 0.0})
VISITS["y"] = np.random.default_rng(0).normal(size=600) + np.random.default_rng(1).normal(size=300).repeat(2)
MODELS = {
    "mixture": CureMixture.from_formula,
    "promotion": CurePromotionTime.from_formula,
    "classes": functools.partial(CureLatentClass.from_formula, baseline=Piecewise(2)),
    "joint": functools.partial(
        CureJoint.from_formula, longitudinal="y ~ 1 + (1 | id)", visits=VISITS, time="t"
    ),
}
pytestmark = pytest.mark.parametrize("name", MODELS)


def fit(name, data, formula=FORMULA, **options):
    return quietly(
        MODELS[name](formula, data, **options).fit, **({"n_starts": 1} if name == "classes" else {})
    )


@functools.cache
def reference(name):
    return fit(name, CLEAN)


def noisy(time):
    return time * (1 + 1e-13 * np.random.default_rng(0).normal(size=len(time)))


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "pyarrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "polars": pl.from_pandas,
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "unused level": lambda d: d.assign(arm=pd.Categorical(d.arm, ["none", "control", "new"])),
    "boolean covariate": lambda d: d.assign(arm=d.arm.eq("new").astype("boolean")),
    "duplicate index": lambda d: d.sample(frac=1, random_state=0).set_axis([7] * len(d)),
    "unused gaps": lambda d: d.assign(note=None, other=d.x.mask(d.x > 0)).rename(columns={"trt": 5}),
    "boolean events": lambda d: d.assign(event=d.event == 1),
    "events 1/2": lambda d: d.assign(event=(d.event + 1).astype("int8")),
    "timedeltas": lambda d: d.assign(time=pd.to_timedelta(d.time * 86400, unit="s")),
    "seconds": lambda d: d.assign(time=d.time * 31_557_600),
    "rounding error": lambda d: d.assign(time=noisy(d.time)),
    "timestamp": lambda d: d.assign(x=1.7e9 + 1e7 * d.x),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_answer(name, form):
    data = FORMS[form](CLEAN)
    before, expected = copy.deepcopy(data), reference(name)
    result, slopes = fit(name, data), expected.params.index.str.contains("arm|_x")
    assert np.allclose(result.tvalues[slopes], expected.tvalues[slopes], atol=1e-5)
    assert np.allclose(np.sort(result.predict(data)), np.sort(expected.predict()), atol=1e-6)
    assert pd.DataFrame(before).equals(pd.DataFrame(data))


def test_awkward_names(name):
    data = CLEAN.rename(columns={"x": "âge (µg/l)", "time": "durée", "arm": "C"})
    result = fit(name, data, "Surv(durée, event == 1) ~ C + Q('âge (µg/l)')")
    assert np.allclose(result.params, reference(name).params) and np.allclose(
        result.predict(data), reference(name).predict()
    )


def test_the_callers_namespace(name):
    shift, outside = 3.0, CLEAN.x.to_numpy()  # noqa: F841

    def double(values):
        return 2 * values

    model = MODELS[name](
        f"Surv(time, event) ~ arm + I(double({'x' if name == 'joint' else 'outside'}) + shift)", CLEAN
    )
    assert quietly(model.fit).llf == pytest.approx(reference(name).llf)


def test_terms_that_depend_on_the_whole_table(name):
    """They are right in the fit, whose rows get sorted, and refused for new rows, where they would not be."""
    other = CLEAN  # noqa: F841
    for term in ["I(x - x.mean())", "I(x / x.max())", *["other.x"] * (name != "joint")]:
        model = MODELS[name](f"Surv(time, event) ~ arm + {term}", CLEAN)
        result = quietly(model.fit)
        assert result.llf == pytest.approx(reference(name).llf)
        with pytest.raises(ValueError, match="depends on the whole table"):
            result.predict(CLEAN[:5])


@pytest.mark.parametrize(
    "term", ["I(x > x.median())", "x.clip(upper=x.quantile(0.95))", "v.fillna(v.median())"]
)
def test_a_summary_inside_a_term_is_found_in_any_row_order(name, term):
    for seed in range(3):
        data = CLEAN.assign(v=CLEAN.x.mask(CLEAN.id % 9 == 4)).sample(frac=1, random_state=seed)
        with pytest.raises(ValueError, match="depends on the whole table"):
            quietly(MODELS[name](f"Surv(time, event) ~ {term}", data).fit, maxiter=0).predict(data[:5])


def test_the_callers_data_are_matched_by_index_or_refused(name):
    outside, other, shuffled = CLEAN.x, CLEAN, CLEAN[::-1]  # noqa: F841
    with pytest.raises(ValueError, match="'other', wh"):
        MODELS[name]("Surv(time, event) ~ other.x", shuffled)
    if name == "joint":
        with pytest.raises(ValueError, match="'outside', which is in none of the tables"):
            MODELS[name]("Surv(time, event) ~ center(outside)", shuffled)
    else:
        model = MODELS[name]("Surv(time, event) ~ arm + center(outside)", shuffled)
        assert quietly(model.fit).llf == pytest.approx(reference(name).llf)


def test_subsets(name):
    keep = CLEAN.x > -1.5
    expected = fit(
        name, CLEAN[keep], **({"visits": VISITS[VISITS.id.isin(CLEAN.id[keep])]} if name == "joint" else {})
    )
    for subset in (keep, keep.to_numpy(), keep[::-1], CLEAN.index[keep], "x > -1.5"):
        assert fit(name, CLEAN, subset=subset).llf == pytest.approx(expected.llf)


def test_new_data_with_some_levels_in_any_order(name):
    new = CLEAN.loc[CLEAN.arm == "new", ["x", "arm"]].iloc[::-20]
    for form in (new, new.astype({"arm": "category"}), new.convert_dtypes(dtype_backend="pyarrow")):
        pd.testing.assert_series_equal(reference(name).predict(form), reference(name).predict()[new.index])


def test_a_time_of_zero(name):
    data = CLEAN.assign(time=CLEAN.time.mask(CLEAN.index < 12, 0.0))
    assert data.event[:12].nunique() == 2 and np.isfinite(fit(name, data).bse).all()
    with pytest.raises(ValueError, match="event at time 0.*'time'.* in rows"):
        fit(name, data, baseline="weibull")
    censored = data.assign(event=data.event.mask(data.index < 12, 0))
    if name != "joint":
        assert fit(name, censored, baseline="lognormal").llf == pytest.approx(
            fit(name, censored[12:], baseline="lognormal").llf
        )


def changed(column, value, rows=(3, 8)):
    return CLEAN.assign(**{column: CLEAN[column].astype(object).mask(CLEAN.index.isin(rows), value)})


def test_dropped_rows_are_counted(name):
    with pytest.warns(DroppedRowsWarning, match=r"2 of 300 rows.*x \(2\): rows 3, 8"):
        result = fit(name, changed("x", None))
    assert (result.nobs, result.n_dropped) == (298, 2) and "DroppedRowsWarning" in str(result.summary())


BAD = {
    "'time' is negative in rows 3, 8": {"data": changed("time", -1.0)},
    "'time' is infinite or not a number in rows 3, 8": {"data": changed("time", np.inf)},
    "x is not a finite number in rows 3, 8": {"data": changed("x", np.inf)},
    r"np.log\(x\) is not a finite number in rows": {"formula": "Surv(time, event) ~ np.log(x)"},
    "takes the values 0, 1, 2.* in rows 3, 8.*event == 2": {"data": changed("event", 2)},
    "event 'arm' holds text.*arm == 'new'": {"formula": "Surv(time, arm) ~ x"},
    "no events": {"data": CLEAN.assign(event=0)},
    "entry 'entry' is not before the exit 'time' in row 3": {
        "data": CLEAN.assign(entry=(CLEAN.index == 3) * 99.0),
        "formula": "Surv(entry, time, event) ~ x",
    },
    "weights is negative in rows 3, 8": {"data": CLEAN, "weights": changed("id", -1).id},
    "weights has shape": {"weights": [1, 2]},
    "collinear columns: .*x, twice": {
        "data": CLEAN.assign(twice=2 * CLEAN.x + 1),
        "formula": FORMULA + " + twice",
    },
    "'one' is constant": {"data": CLEAN.assign(one=1), "formula": FORMULA + " + one"},
    "no column 'Arm'.*Did you mean 'arm'": {"formula": "Surv(time, event) ~ Arm"},
    "no function 'lg'": {"formula": "Surv(time, event) ~ lg(id)"},
    "no argument 'baselin'.*Did you mean 'baseline'": {"baselin": "weibull"},
    "Did you mean 'weibull'": {"baseline": "Weibul"},
    "missing='Drop' is not one of": {"missing": "Drop"},
    r"x \(2\) are missing.* in rows 3, 8": {"data": changed("x", np.nan), "missing": "raise"},
    "'x' holds numbers stored as text, such as '.' in rows 3, 8": {
        "data": changed("x", ".").astype({"x": str})
    },
    "'x' holds numbers stored as text.*decimal commas": {
        "data": CLEAN.assign(x=CLEAN.x.map(lambda v: f"{v:.2f}".replace(".", ",")))
    },
    "'x' holds numbers stored as text, such as ' ": {
        "data": CLEAN.assign(x=CLEAN.x.map(" {:.1f}".format)),
        "formula": "Surv(time, event) ~ I(x**2)",
    },
    "'time' holds numbers stored as text": {"data": CLEAN.astype({"time": str})},
    "'arm' has levels that differ only by stray spaces or type": {
        "data": CLEAN.assign(arm=np.array([1, "1", "a", "b"], object)[CLEAN.id % 4])
    },
    "would make 89401 columns.*limit is 500": {"formula": "Surv(time, event) ~ C(id):C(x)"},
    "'same' is constant": {"data": CLEAN.assign(same="a"), "formula": FORMULA + " + same"},
    "subset is read as index labels": {"subset": CLEAN.trt},
    "subset must be": {"subset": slice(10)},
    "holds dates": {"data": CLEAN.assign(time=pd.Timestamp("2020-01-01"))},
    "left side must be Surv": {"formula": "time ~ x"},
    r"interval \(50, inf\] holds no event": {"baseline": Piecewise([1, 50])},
    "more than one column named 'x'": {"data": pd.concat([CLEAN, CLEAN.x], axis=1)},
}


@pytest.mark.parametrize("message", BAD)
def test_a_clear_error(name, message):
    with pytest.raises(ValueError, match=message):
        MODELS[name](**{"formula": FORMULA, "data": CLEAN, **BAD[message]})


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("arm has the unseen level 'old' in row 1", {"new": {"arm": ["new", "old"], "x": [0, 0]}}),
        ("no column 'x'", {"new": {"arm": ["new"]}}),
        ("'x' is missing in row 0", {"new": {"arm": ["new"], "x": [np.nan]}}),
        ("Did you mean 'survival'", {"which": "survivel", "times": [1]}),
        ("needs times=", {"which": "survival"}),
        ("makes no use of times", {"times": [1]}),
        ("at least 0", {"which": "survival", "times": [-1]}),
        ("no argument 'time'.*Did you mean 'times'", {"which": "survival", "time": 1}),
        ("q must lie strictly between", {"which": "quantile", "q": 50}),
    ],
)
def test_a_clear_error_in_prediction(name, message, arguments):
    with pytest.raises(ValueError, match=message):
        reference(name).predict(**arguments)
