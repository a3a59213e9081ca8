"""Saved fits: plain, versioned, whole, and readable from the files of earlier releases.

`PYTHONPATH=.:tests python tests/models/test_saving.py` writes the fixtures that the newest format lacks.
Never rewrite those of a released one.
"""

import collections
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from variants import EVERY, VARIANTS, fitted, gappy, mixture, plain

import sm_cure
from sm_cure.models import encoding, record

FIXTURES = Path(__file__).parent.parent / "saved"
KEPT = [
    "mixture tail",
    "promotion phph",
    "classes",
    "joint trajectory",
    "reml",
    "gaps nonignorable",
    "general location",
]
KEPT += ["ar1 and intercept", "bayes mixture", "bayes class counts"]
NEWER = {
    "posterior mode": VARIANTS["mixture cox"].but(
        fitting={"priors": {"latency": sm_cure.priors.StudentT(4, 0, 1)}}
    ),
    "split integrals": VARIANTS["patient in cure, within institutions"],
}
"""What format 1 could not hold."""
NEWER |= {
    name: EVERY[name]
    for name in [
        "strata weibull",
        "strata piecewise",
        "efron",
        "grouped",
        "entry cox, gaps",
        "paths cox",
        "paths frailty",
        "gamma promotion",
        "spline tvc",
        "flat tail, life table",
        "spline time",
        "shape lognormal",
    ]
}


def file_name(name):
    return name.replace(",", "").replace(" ", "_") + ".fit"


def fingerprint(fit):
    new = fit.model.internals.table.frame.iloc[:3]
    numbers = {
        "params": fit.params,
        "bse": fit.bse,
        "curve": fit.get_prediction(new, "survival", [0.5, 2]).summary_frame(),
    }
    numbers |= {"effects": fit.random_effects.iloc[:5]} if hasattr(fit, "random_effects") else {}
    if fit.model.internals.table.life_table is not None:
        numbers["lifetime"] = fit.get_prediction(new, "all_cause_mean").summary_frame()
    return {name: np.ravel(values).tolist() for name, values in numbers.items()}


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (version, name)
        for version in range(1, record.FORMAT + 1)
        for name in (KEPT if version == 1 else [*KEPT, *NEWER])
    ],
)
def test_the_files_of_every_format_still_open(version, name):
    folder = FIXTURES / f"format{version}"
    found = fingerprint(sm_cure.load(folder / file_name(name)))
    for key, expected in json.loads((folder / "expected.json").read_text())[name].items():
        assert np.allclose(found[key], expected, rtol=1e-5, atol=1e-7), key


def test_a_saved_penalised_fit_still_opens():
    """The file is `mixture("Surv(time, event) ~ trt + x", plain()).fit_regularized(0.03, 0.8)`, saved in format 2."""
    saved = sm_cure.load(FIXTURES / "format2" / "regularized.fit")
    fresh = mixture("Surv(time, event) ~ trt + x", plain()).fit_regularized(0.03, 0.8)
    assert (saved.alpha, saved.L1_wt, saved.selected) == (fresh.alpha, 0.8, fresh.selected)
    assert np.allclose(saved.predict(None, "survival", [0.5, 2]), fresh.predict(None, "survival", [0.5, 2]))


EARLIER = json.loads((FIXTURES / "format1_formulas" / "expected.json").read_text())
"""Fits that version 0.1.0 saved, of formulas that it read otherwise, with what that version predicted."""


@pytest.mark.parametrize("name", EARLIER["fits"])
def test_a_file_keeps_the_meaning_that_its_formula_had(name):
    expected, new = EARLIER["fits"][name], pd.DataFrame(EARLIER["new"])
    new = new.assign(
        when=pd.to_datetime(new.when).dt.tz_localize("Europe/Berlin"), arm=new.arm.str.encode("ascii")
    )
    opened = sm_cure.load(FIXTURES / "format1_formulas" / f"{name}.fit")
    for fit in (opened, pickle.loads(pickle.dumps(opened))):
        assert list(fit.params.index) == expected["names"]
        assert fit.model.loglike(fit.params) == pytest.approx(expected["llf"])
        assert np.allclose(fit.predict(None, "survival", [1]).iloc[:12, 0], expected["fitted"])
        if "new" in expected:
            assert np.allclose(fit.predict(new, "survival", [1]).iloc[:, 0], expected["new"])


OWN_TERMS = "Surv(time, event) ~ cluster(x) + strata(site) + frailty(x)"
"""own_functions.fit is version 0.1.0's Weibull mixture of `plain()` with this formula and cure="~ frailty(site)"."""


@pytest.mark.parametrize("source", ["file", "program"])
def test_a_function_of_the_users_that_has_a_special_name_makes_a_covariate(source):
    data = plain()
    columns = data.assign(a=np.sign(data.x), b=np.tanh(data.site), c=np.cos(data.x), d=np.cos(data.site))
    truth = mixture("Surv(time, event) ~ a + b + c", columns, cure="~ d", baseline="weibull").fit()
    if source == "file":
        first = sm_cure.load(Path(__file__).parent / "own_functions.fit")
    else:
        cluster, strata, frailty = np.sign, np.tanh, np.cos  # noqa: F841
        first = mixture(OWN_TERMS, data, cure="~ frailty(site)", baseline="weibull").fit()
    for fit in (first, pickle.loads(pickle.dumps(first))):
        names = [
            "incidence_frailty(site)",
            "latency_cluster(x)",
            "latency_strata(site)",
            "latency_frailty(x)",
        ]
        own = ["incidence_d", "latency_a", "latency_b", "latency_c"]
        assert np.allclose(fit.params[names], truth.params[own], atol=1e-4)
        assert fit.cov_type == "nonrobust" and np.allclose(fit.bse[names], truth.bse[own], rtol=1e-4)
        assert fit.model.loglike(fit.params) == pytest.approx(truth.llf)
        found, expected = fit.predict(data[:5], "survival", [1]), truth.predict(columns[:5], "survival", [1])
        assert np.allclose(found, expected, atol=1e-5)


ZONED = pd.date_range("2020-03-27", periods=4, tz="Europe/Berlin")
VALUES = [
    collections.namedtuple("Limits", "low high")(1, 2),
    collections.defaultdict(int, a=1),
    range(2, 9, 3),
    ZONED,
    ZONED[1],
    pd.NaT,
    pd.Categorical(ZONED),
    pd.cut([1, 5], [0, 2, 9]),
    pd.period_range("2020-01", periods=3, freq="M"),
    pd.Series([1, None], ["a", "b"], dtype="Int64", name="count"),
    pd.Series([True, None], pd.MultiIndex.from_tuples([(1, "a"), (2, "b")]), dtype="boolean"),
    pd.DataFrame([[1, 2]], columns=["a", "a"]),
    np.array([(1, 2.0)], dtype=[("a", int), ("b", float)]),
    np.ma.masked_equal([1, 2], 2),
]


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_a_value_comes_back_as_it_was(value):
    found = encoding.decode(encoding.encode(value))
    assert type(found) is type(value) and repr(found).split("freq")[0] == repr(value).split("freq")[0]


def test_what_could_not_be_loaded_is_not_saved():
    class Unloadable:
        cut = 0.0

        def __reduce__(self):
            return int, ("no number",)

    fit = mixture("Surv(time, event) ~ I(x > own.cut)", plain(), eval_env={"own": Unloadable()}).fit()
    with pytest.raises(ValueError, match="cannot be saved"):
        pickle.dumps(fit)


@pytest.mark.parametrize("name", KEPT)
@pytest.mark.slow
def test_the_file_names_one_function_and_no_class(name):
    operations = [op.name for op, _, _ in pickletools.genops(pickle.dumps(fitted(name)))]
    assert operations.count("STACK_GLOBAL") == operations.count("REDUCE") == 1 and "BUILD" not in operations
    assert b"pickle" not in pickle.dumps(fitted(name))  # the type of a node that hides classes


@pytest.mark.slow
def test_a_new_process_predicts_identically(tmp_path):
    data, knots = plain().set_axis(pd.date_range("2020-01-01", periods=200)), [0.0]  # noqa: F841
    data["region"], data["name"] = np.array(list("nse"))[data.w - 1], "private"

    def soften(values):
        return np.tanh(values)

    fit = mixture(
        "Surv(time, event) ~ bs(x, knots=knots) + center(soften(site)) + region",
        data,
        cure="~ standardize(x)",
    ).fit()
    fit.save(tmp_path / "fit")
    script = (
        "import sys, sm_cure; f = sm_cure.load(sys.argv[1]); "
        "print(f.get_prediction({'x': 1, 'site': 2, 'region': 's'}, 'survival', [1]).summary_frame().to_json())"
    )
    output = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "fit"], capture_output=True, text=True, check=True
    ).stdout
    assert (
        output.strip()
        == fit.get_prediction({"x": 1, "site": 2, "region": "s"}, "survival", [1]).summary_frame().to_json()
    )
    assert b"private" not in (tmp_path / "fit").read_bytes()
    pd.testing.assert_series_equal(
        type(fit).load(tmp_path / "fit").residuals(), fit.residuals(), check_freq=False
    )


def test_a_list_that_is_edited_after_the_fit_does_not_change_it():
    chain = ["x ~ 1", "trt ~ x"]
    fit = mixture("Surv(time, event) ~ trt + x", gappy(), covariates=chain, baseline="weibull").fit()
    chain[1] = "trt ~ I(x**2)"
    assert pickle.loads(pickle.dumps(fit)).model.loglike(fit.params) == pytest.approx(fit.llf)


def test_files_that_cannot_be_opened(tmp_path):
    fit = fitted("mixture cox")
    with pytest.raises(ValueError, match="later sm_cure"):
        record.restore(
            record.make(fit.model.internals.specification, fit.model.internals.table, fit.internals.state)
            | {"format": record.FORMAT + 1}
        )
    (tmp_path / "cut").write_bytes(pickle.dumps(fit)[:500])
    with pytest.raises(ValueError, match="not a whole"):
        sm_cure.load(tmp_path / "cut")


def test_names_stay_text_in_summaries():
    data = plain().assign(group=lambda d: np.where(d.trt == 1, "<b>50% & $x_1$</b>", "1 \\input{a}"))
    summary = (
        mixture("Surv(time, event) ~ C(group, levels=sorted(set(group))) - 1", data, baseline="weibull")
        .fit()
        .summary()
    )
    assert "<b>" not in summary.as_html() and "&lt;b&gt;50% &amp; $x_1$" in summary._repr_html_()
    assert r"50\% \& \$x\_1\$" in summary.as_latex() and "\\input" not in summary.as_latex()
    assert "<b>50% & $x_1$</b>" in summary.as_text()


if __name__ == "__main__":
    folder = FIXTURES / f"format{record.FORMAT}"
    folder.mkdir(exist_ok=True)
    listed = folder / "expected.json"
    expected = json.loads(listed.read_text()) if listed.exists() else {}
    for name, variant in ({name: VARIANTS[name] for name in KEPT} | NEWER).items():
        if name not in expected:
            fit = variant.fit()
            fit.save(folder / file_name(name))
            expected[name] = fingerprint(fit)
    listed.write_text(json.dumps(expected, indent=1))
