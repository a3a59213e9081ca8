"""Tables as files and other programs deliver them: read rightly, or with a warning or an error that names the cause."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from variants import gappy, mixture, plain

from sm_cure import Covariate, DataWarning, gap_times

DATA = plain(150).assign(
    time=lambda d: (d.time + 0.01).round(2),
    arm=lambda d: np.where(d.trt == 1, "Drug", "Placébo"),
    state=lambda d: np.where(d.event == 1, "Dead", "Alive"),
)
SAS_ZERO = 5.397605346934028e-79


def model(formula, data=DATA, **options):
    return mixture(formula, data, cure=False, **options)


WANT = model("Surv(time, event) ~ arm").fit()


def with_value(column, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index.isin([3, 8]), value)})


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize(
    ("formula", "column", "value", "message"),
    [
        ("Surv(time, event) ~ arm", "arm", "drug", "'arm'.*case or spaces.*'Drug' and 'drug'.*rows 3, 8"),
        ("Surv(time, event) ~ C(arm)", "arm", "Drug\N{NO-BREAK SPACE}", "'arm'.*case or spaces"),
        ("Surv(time, event) ~ factor(arm)", "arm", ".", "'arm'.*missing values.*'.' in rows 3, 8"),
        ("Surv(time, event) ~ I(arm == 'Drug')", "arm", "NA", "'arm'.*missing values.*'NA'"),
        ("Surv(time, state == 'Dead') ~ x", "state", "Dead ", "'state'.*'Dead' and 'Dead '"),
        ("Surv(time, state.isin(['Dead'])) ~ x", "state", "", "'state'.*missing values.*''"),
        ("Surv(time, state.isin(['Dead', 'lost'])) ~ x", "state", "Lost", "looks for 'lost'.*spells 'Lost'"),
    ],
)
def test_doubtful_values_are_named(formula, column, value, message, kind):
    with pytest.warns(DataWarning, match=message):
        fit = model(formula, with_value(column, value).astype({column: kind})).fit()
    assert "DataWarning" in str(pickle.loads(pickle.dumps(fit)).summary())


@pytest.mark.parametrize(
    ("formula", "column", "value"),
    [
        ("Surv(time, event) ~ arm.str.strip().str.lower()", "arm", "drug "),
        ("Surv(time, tolower(state) == 'dead') ~ x", "state", "DEAD"),
        ("Surv(time, state.isin(['Dead', 'dead'])) ~ x", "state", "dead"),
        ("Surv(time, state == 'Dead') ~ x", "state", "alive"),
        ("Surv(time, event) ~ arm.replace('.', 'Drug')", "arm", "."),
        ("Surv(time, event) ~ arm", "arm", "None"),
        ("Surv(time, event) ~ arm", "state", "."),
    ],
)
def test_values_that_were_seen_to_raise_no_warning(formula, column, value):
    assert model(formula, with_value(column, value)).fit(maxiter=100).nobs == len(DATA)


def test_a_minus_beside_a_plus_is_a_result():
    assert model(
        "Surv(time, event) ~ er", DATA.assign(er=np.where(DATA.trt, "+", "-"))
    ).fit().llf == pytest.approx(WANT.llf)


def test_a_new_value_that_a_comparison_cannot_match_warns():
    fit = model("Surv(time, event) ~ I(arm == 'Drug')").fit()
    with pytest.warns(DataWarning, match="unseen level 'drug'"):
        fit.predict({"arm": ["drug"]}, "survival", [1])


@pytest.mark.parametrize("event", ["CNSR", "CNSR == 1", "CNSR > 0"])
def test_adams_flag_as_the_event_warns(event):
    with pytest.warns(DataWarning, match="Write CNSR == 0"):
        model(f"Surv(time, {event}) ~ arm", DATA.assign(CNSR=1 - DATA.event))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize(
    "formula",
    [
        "Surv(AVAL, CNSR == 0) ~ TRTP",
        "Surv(AVAL, 1 - CNSR) ~ C(TRTP, Treatment('Drug'))",
        "Surv(AVAL, 1 - CNSR) ~ C(TRTP, Treatment(b'Drug'))",
        "Surv(AVAL, CNSR == 0) ~ untreated(TRTP)",
        "Surv(AVAL, !CNSR) ~ I(TRTP != 'Drug')",
        "Surv(AVAL, CNSR < 0.5) ~ I(TRTP != b'Drug')",
        "Surv(AVAL, CNSR == 0) ~ TRTP.str.decode('latin-1')",
    ],
)
def test_a_sas_transport_file(formula, encoding):
    adam = pd.DataFrame(
        {
            "AVAL": DATA.time,
            "CNSR": np.where(DATA.event == 1, SAS_ZERO, 1.0),
            "TRTP": [arm.encode(encoding) for arm in DATA.arm],
            "PARAMCD": b"OS",
        }
    )
    both = pd.concat([adam, adam.assign(PARAMCD=b"PFS", AVAL=1.0)])
    fit = pickle.loads(
        pickle.dumps(
            model(
                formula, both, subset="PARAMCD == 'OS'", eval_env={"untreated": lambda arm: arm != b"Drug"}
            ).fit()
        )
    )
    assert np.allclose(fit.params, WANT.params)
    for new in (adam[:5], adam[:5].assign(TRTP=DATA.arm)):
        assert np.allclose(fit.predict(new, "survival", [1]), WANT.predict(DATA[:5], "survival", [1]))


@pytest.mark.parametrize("options", [{}, {"convert_missing": True}])
def test_a_stata_file(options):
    file, labels = io.BytesIO(), {"trt": {1: "Drug", 0: "Placebo"}}
    saved = DATA[["time", "event", "trt", "x"]].astype({"time": "float32", "event": "int8", "trt": "int8"})
    saved.assign(x=saved.x.mask(saved.index < 3)).to_stata(file, write_index=False, value_labels=labels)
    data = pd.read_stata(io.BytesIO(file.getvalue()), **options)
    found, want = (
        model("Surv(time, event) ~ trt + x.fillna(0)", each).fit()
        for each in (data, DATA.assign(x=DATA.x.mask(DATA.index < 3)))
    )
    assert np.allclose(found.params, want.params) and found.baseline["time"].equals(want.baseline["time"])


def test_an_spss_file_has_labelled_events_and_dates_as_objects():
    start = pd.Timestamp("2020-01-01")
    days = (DATA.time * 100).round()
    data = DATA.assign(a=start.date(), b=(start + pd.to_timedelta(days, "D")).dt.date).astype(
        {"state": "category", "arm": "category"}
    )
    assert np.allclose(model("Surv(b - a, state == 'Dead') ~ arm", data).fit().params, WANT.params)


@pytest.mark.parametrize(
    ("data", "event", "message"),
    [
        (DATA, "state", "state == 'Alive'; state == 'Dead'"),
        (with_value("event", 9), "event", "event == 0; event == 1; event == 9"),
        (DATA.assign(CNSR=DATA.w - 1), "CNSR", "write CNSR == 0"),
        (DATA, "x", "right order"),
    ],
)
def test_a_hint_lists_the_choices_of_event(data, event, message):
    with pytest.raises(ValueError, match=message):
        model(f"Surv(time, {event}) ~ 1", data)


@pytest.mark.parametrize(
    ("text", "reading", "message"),
    [
        (DATA[["time", "event"]].to_csv(sep=";", index=False), {}, "semicolons.*'time;event'"),
        (DATA[["time", "event"]].to_csv(sep=";", decimal=",", index=False), {}, "semicolons"),
        (DATA[["time", "event"]].to_csv(sep="\t", index=False), {}, "tabs"),
        ("Trial 12,\n" + DATA[["time", "event"]].to_csv(index=False), {}, "title.*header=1"),
        ("Trial 12\nLocked\n" + DATA[["time", "event"]].to_csv(index=False), {"sep": "|"}, "title.*header=2"),
        (DATA[["time", "event"]].to_csv(index=False), {"header": None}, "header=0"),
        (DATA[["time", "event"]].to_csv(index=False), {"index_col": 0}, "in the index"),
        (DATA[["x", "event"]].to_csv(index=False), {}, "The columns are 'x', 'event'"),
    ],
    ids=range(8),
)
def test_a_missing_column_shows_its_cause(text, reading, message):
    with pytest.raises(ValueError, match=f"no column 'time'.*{message}"):
        model("Surv(time, event) ~ 1", pd.read_csv(io.StringIO(text), **reading))


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%d%b%Y", "%m/%d/%y %H:%M"])
def test_dates_as_text_say_how_to_convert_them(style):
    dates = (pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.index, "D")).strftime(style)
    data = DATA.assign(first=dates, last=dates[::-1])
    for formula in (
        "Surv(last - first, event) ~ 1",
        "Surv(last, event) ~ 1",
        "Surv(time, event) ~ last.dt.year",
    ):
        with pytest.raises(ValueError, match="holds dates as text.*to_datetime"):
            model(formula, data)
    with pytest.warns(DataWarning, match="a level for each value.*to_datetime"):
        model("Surv(time, event) ~ first", data.assign(first=np.tile(dates[:15], 10)))
    with pytest.raises(ValueError, match="holds dates as text"):
        gap_times(data, id="site", start="first", stop="last", event="event")


@pytest.mark.parametrize("term", ["I(n * 2)", "I(n + n)", "I(n > '5')"])
def test_numbers_as_text_are_not_treated_as_words(term):
    with pytest.raises(ValueError, match="numbers stored as text"):
        model(f"Surv(time, event) ~ {term}", DATA.assign(n=DATA.site.astype(str)))


def test_a_subset_may_use_variables_and_rs_spellings():
    data, least = DATA.assign(**{"ph.ecog": DATA.w.mask(DATA.index < 9)}), 2  # noqa: F841
    want = model("Surv(time, event) ~ x", data[data["ph.ecog"] >= 2]).fit()
    for query in ("`ph.ecog` >= @least", "ph.ecog >= least", "!(ph.ecog < 2)", "ph.ecog %in% 2:3"):
        assert mixture("Surv(time, event) ~ x", data, query, cure=False).fit().llf == want.llf


def test_a_covariates_name_alone_is_its_model():
    data = gappy().rename(columns={"x": "wt.loss"}).dropna(subset="trt")
    chains = ["wt.loss"], "wt.loss", [Covariate("wt.loss", "normal")], ["wt.loss ~ 1"]
    fits = [model("Surv(time, event) ~ wt.loss", data, covariates=chain).fit() for chain in chains]
    assert len({fit.llf for fit in fits}) == 1 and fits[0].nobs == len(data)


def test_gap_times_keeps_columns_that_it_would_make():
    rows = pd.DataFrame(
        {"id": [1, 1, 2], "a": [0, 3, 0], "b": [3, 7, 5], "e": [1, SAS_ZERO, 1], "gap": [3, 4, 5]}
    )
    gaps = gap_times(rows.assign(enum=[1, 2, 1]), id="id", start="a", stop="b", event="e")
    assert list(gaps) == ["id", "enum", "gap", "event", "a", "b"] and gaps.event.tolist() == [1, 0, 1]
    gaps = gap_times(rows.assign(enum=[1, 2, 2]), id="id", start="a", stop="b", event="e")
    assert (gaps.enum.tolist(), gaps.enum_given.tolist()) == ([1, 2, 1], [1, 2, 2])


SAS = DATA.assign(ARM=DATA.arm.str.encode("utf-8"), STATE=DATA.state.str.encode("utf-8"))
DRUG = b"Drug"
CHECKS = {"drug": lambda values: values == b"Drug", "same": lambda flags: flags}


@pytest.mark.parametrize(
    "condition",
    [
        "(ARM == b'Drug') | (STATE == 'Dead')",
        "(ARM == DRUG) | STATE.isin(['Dead'])",
        "(ARM.str.decode('utf-8') == 'Drug') | (STATE == 'Dead')",
        "ARM.map({b'Drug': True}).notna() | (STATE == 'Dead')",
        "CHECKS['drug'](ARM) | CHECKS['same'](STATE == 'Dead')",
        "np.array([each == b'Drug' for each in ARM]) | (STATE == 'Dead')",
    ],
)
def test_one_expression_may_speak_both_bytes_and_text(condition):
    either = (DATA.arm == "Drug") | (DATA.state == "Dead")
    want = model("Surv(time, x > 0) ~ either", DATA.assign(either=either)).fit()
    got = model(f"Surv(time, x > 0) ~ I({condition})", SAS, eval_env=globals()).fit()
    assert got.params.to_numpy() == pytest.approx(want.params.to_numpy())


@pytest.mark.parametrize("drug", ["ARM == b'Drug'", "ARM == @DRUG", "ARM in [b'Drug']"])
def test_so_may_a_subset(drug):
    fit = model("Surv(time, event) ~ x", SAS, subset=f"{drug} | STATE == 'Dead'", eval_env=globals()).fit()
    assert fit.nobs == ((DATA.arm == "Drug") | (DATA.state == "Dead")).sum()


@pytest.mark.parametrize("term", ["score", "log1p(as.numeric(score))"])
def test_a_labelled_measurement_is_doubted(term):
    labelled = DATA.assign(score=pd.Categorical(2.0 * (DATA.index % 12)))
    with pytest.warns(DataWarning, match="'score' is a categorical of the numbers 0.0, 2.0.*astype"):
        model(f"Surv(time, event) ~ {term}", labelled)
    model("Surv(time, event) ~ C(score)", labelled)
    model("Surv(time, event) ~ as.numeric(factor(score))", labelled)


def test_an_ordered_factor_is_compared_with_a_level_in_quotes():
    graded = DATA.assign(grade=DATA.index % 3 + 1)
    want, got = (
        model(f"Surv(time, event) ~ I({text})", graded).fit()
        for text in ("grade >= 2", "ordered(grade) >= '2'")
    )
    assert got.llf == pytest.approx(want.llf)


def test_a_header_that_is_a_number():
    with pytest.raises(ValueError, match="a number, not text"):
        model("Surv(time, event) ~ Q(2020)", DATA.rename(columns={"x": 2020}))
