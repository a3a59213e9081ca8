"""R's spellings mean what R means by them. validation/studies/r_formulas.py asks R itself."""

import math

import numpy as np
import pandas as pd
import patsy
import pytest
from variants import mixture, plain, quietly

from sm_cure import FormulaWarning
from sm_cure.design import formula

DATA = plain(150).assign(
    age=lambda d: (60 + 8 * d.x).round().astype(int),
    sex=lambda d: d.index % 2 + 1,
    arm=lambda d: np.array(["a", "b", "c"])[d.index % 3],
    a=lambda d: d.x > 0,
    b=lambda d: d.site > 5,
    lab=lambda d: d.background.mask(d.index % 7 == 0) * 100,
    **{
        "ph.ecog": lambda d: d.site % 3,
        "age.cat": lambda d: d.site // 6,
        "class": lambda d: d.w,
        "x.1": lambda d: d.entry,
    },
)


def fit(right, left="Surv(time, event)", data=DATA, **options):
    options = {"cure": False, "baseline": "weibull", "eval_env": {}} | options
    return quietly(quietly(mixture, f"{left} ~ {right}", data, **options).fit)


def cubes(x, knots):
    """A natural cubic spline's truncated-power basis (Hastie, Tibshirani and Friedman, equation 5.4)."""
    ramp = [
        ((x - knot).clip(lower=0) ** 3 - (x - knots[-1]).clip(lower=0) ** 3) / (knots[-1] - knot)
        for knot in knots[:-1]
    ]
    return [x, *(each - ramp[-1] for each in ramp[:-1])]


d = DATA
SAME = {
    "I(age^2)": [d.age**2],
    "I(-age^2 + 2 * x^2)": [-(d.age**2) + 2 * d.x**2],
    "I(age^-1) + I(2^sex^2)": [1 / d.age, 2 ** (d.sex**2)],
    "I(age^12 / 1e21)": [(d.age * 1.0) ** 12],
    "I(a + b + (age > 65)) + I(a - b)": [1 * d.a + d.b + (d.age > 65), 1 * d.a - d.b],
    "I(w & trt) + I(sex & a)": [d.trt, d.a],
    "ifelse(factor(w) == '2', x, 0) + I(sex != '1') + I(a == 'TRUE')": [d.x * (d.w == 2), d.sex, d.a],
    "is.na(lab > 2) + xor(a, b)": [d.lab.isna(), d.a != d.b],
    "I(a ^ b)": [d.a != d.b],
    "I(a & b ^ (sex == 1))": [(d.a & d.b) != (d.sex == 1)],
    "(x + trt + w)^2": [d.x, d.trt, d.w, d.x * d.trt, d.x * d.w, d.trt * d.w],
    "I(age > 60 & sex)": [d.age > 60],
    "I(age > 65 | sex == 1 && !b)": [(d.age > 65) | ((d.sex == 1) & ~d.b)],
    "I(!age > 60)": [d.age <= 60],
    "I(site & 4 > 0)": [(d.site & 4) > 0],
    "(age > 60 | sex == 1)": [(d.age > 60) | (d.sex == 1)],
    "trt:(a | b)": [d.trt * (d.a | d.b), d.trt],
    "(x > -1) + (age - 60 > 0)": [d.x > -1, d.age > 60],
    "I(lab > 2 | a)": [((d.lab > 2) | d.a).astype(float).where(d.lab.notna() | d.a)],
    "I(arm %in% c('a', 'c')) + I(site %in% 2:5)": [d.arm != "b", d.site.between(2, 5)],
    "I(3 * age %% 7) + I(age %/% 10L)": [d.age % 7, d.age // 10],
    "log(age, 2) + sqrt(w) + exp(x)": [np.log(d.age), d.w**0.5, np.exp(d.x)],
    "ifelse(is.na(lab), 0, lab) + is.na(lab)": [d.lab.fillna(0), d.lab.isna()],
    "pmin(age, 65, 100 * w)": [d.age.clip(upper=65)],
    "factor(ph.ecog)": [d["ph.ecog"] == 1, d["ph.ecog"] == 2],
    "C(C(ph.ecog), Sum)": [d["ph.ecog"] == 1, d["ph.ecog"] == 2],
    "as.numeric(factor(arm))": [d.index % 3],
    "cut(age, c(55, 60, Inf), right = FALSE)": [(d.age >= 60).astype(float).where(d.age >= 55)],
    "age + age.cat + class + x.1 + ph.ecog.clip(upper=1)": [
        d.age,
        d["age.cat"],
        d.w,
        d.entry,
        d["ph.ecog"] > 0,
    ],
    "poly(age, 3)": [d.age - 60, (d.age - 60) ** 2, (d.age - 60) ** 3],
    "ns(x, df = 4)": cubes(d.x, np.quantile(d.x, [0, 0.25, 0.5, 0.75, 1])),
    "splines::ns(x, knots = c(0), Boundary.knots = c(-1, 1))": cubes(d.x, [-1, 0, 1]),
    "ns(x, 2) + lab": [*cubes(d.x, np.quantile(d.x, [0, 0.5, 1])), d.lab],
    "I(a == TRUE) + I(b == F)": [d.a, d.b],
    "x + (trt + offset(w / 10))": None,
}


@pytest.mark.parametrize("right", SAME)
def test_the_same_fitted_values(right):
    if SAME[right] is None:
        want = fit("x + trt + offset(w / 10)")
    else:
        stored = {f"c{at}": np.asarray(column, float) for at, column in enumerate(SAME[right])}
        want = fit(".", data=DATA[["time", "event"]].assign(**stored))
    found = fit(right)
    pd.testing.assert_series_equal(
        *(each.predict(which="median_uncured") for each in (found, want)), rtol=1e-6
    )
    rows = found.predict(which="median_uncured")[::-9]
    assert np.allclose(found.predict(DATA.loc[rows.index], "median_uncured"), rows)


def test_max_is_over_all_its_arguments():
    assert np.allclose(fit("I(x / max(x, 9))").params, fit("I(x / 9)").params)


def test_names_are_as_written():
    names = fit(
        "ph.ecog + relevel(factor(sex * 1.0), ref = '2') + I(age^2) + cut(x, c(-9, 0, 9))"
    ).params.index
    assert set(names.str.removeprefix("latency_")[1:-1]) == {
        "ph.ecog",
        "relevel(factor(sex * 1.0), ref='2')[T.1]",
        "I(age ^ 2)",
        "cut(x, c(-9, 0, 9))[T.(0,9]]",
    }


def test_poly_is_orthonormal():
    columns = np.linalg.qr(np.vander(DATA.x, 3, increasing=True))
    stored = (columns[0] * np.sign(np.diag(columns[1])))[:, 1:]
    assert np.allclose(
        fit("poly(x, 2)").params, fit("p + q", data=DATA.assign(p=stored[:, 0], q=stored[:, 1])).params
    )


def test_a_dot_is_the_other_columns():
    data = DATA[["time", "event", "x", "ph.ecog", "w", "site"]].assign(**{"a b": DATA.trt})
    found = fit('. - `a b` + (1 | site) + Q("x"):ph.ecog', data=data, weights="w")
    assert found.params.equals(fit("x + ph.ecog + (1 | site) + x:ph.ecog", data=data, weights="w").params)
    with pytest.raises(ValueError, match="no column 'sitee'"):
        fit(". - sitee", data=data)


@pytest.mark.parametrize(
    ("left", "same"),
    [
        ("Surv(event = event, time = time)", "Surv(time, event)"),
        ("Surv(time, time2 = event, type = 'right')", "Surv(time, event)"),
        ("Surv(time2 = time, entry, event, type = 'counting')", "Surv(entry, time, event)"),
        ("Surv(time + 2, event, origin = 2)", "Surv(time, event)"),
        ("Surv(time)", "Surv(time, time > 0)"),
        (
            "Surv(time, event == 1 & time < 2 | time < 0.1)",
            "Surv(time, ((event == 1) & (time < 2)) | (time < 0.1))",
        ),
        ("Surv(lower, upper, type = 'interval2')", "Interval(upper=upper, lower=lower)"),
        ("Surv(time, event + 1, type = 'left')", "Interval(time * event, time)"),
        (
            "Surv(time, time + 1, 3 * event, type = 'interval')",
            "Interval(time, (time + 1).where(event == 1))",
        ),
    ],
)
def test_the_forms_of_surv(left, same):
    assert np.allclose(fit("x", left).params, fit("x", same).params)


def test_the_callers_own_names_win():
    want = fit("I(x + 2) + np.log(age) + C(arm)").params.to_numpy()
    own = {"sqrt": lambda values: values, "T": 2, "log": math.log, "factor": 3.0}
    assert np.allclose(fit("I(sqrt(x) + T) + log(age) + factor(arm)", eval_env=own).params, want)
    assert np.allclose(
        fit("I(c + 2) + log(log) + C(C)", data=DATA.assign(c=DATA.x, log=DATA.age, C=DATA.arm)).params, want
    )
    assert np.allclose(
        fit(
            "I(d$x + 2) + log(age) + C(arm, patsy.Treatment('a'))", eval_env={"d": DATA, "patsy": patsy}
        ).params,
        want,
    )


@pytest.mark.parametrize(
    "right", ["(trt + (1 | site))", "trt + ((1 | site))", "trt + (1 | C(site))", "trt + (1 | factor(site))"]
)
def test_a_random_term_in_further_brackets(right):
    assert np.allclose(fit(right).params, fit("trt + (1 | site)").params)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("trt * (1 | site)", "must be added on its own"),
        ("trt:(1 + x | site)", "must be added on its own"),
        ("(trt + (w | site))", "must be added on its own"),
        ("trt / (x || site)", "must be added on its own"),
        ("I(trt * (1 | site))", "must be added on its own"),
        ("x - (trt + (1 | site))", "must be added on its own"),
        ("trt * ar1(w | site)", "term of its own"),
        ("I(site == 1 | 2)", r"Write the brackets.*isin"),
        ("age / 10", r"I\(age / 10\)"),
        ("age^0.5", r"write I\(age \^ 0.5\)"),
        ("x * strata(sex)", "by itself"),
        ("x:cluster(site)", "by itself"),
        ("logg(age)", "no function 'logg'.*Did you mean 'log'"),
        ("age.grp", "no column 'age.grp'"),
        ("scale", "no column 'scale'"),
        ("relevel(arm, ref = 'z')", "not one of the levels a, b, c"),
        ("relevel(factor(ph.ecog), ref = 0)", "write ref='0'"),
        ("I(arm == 1)", "compares text with a number"),
        ("C(arm, contr.poly, 1)", "lists the levels"),
        ("factor(arm, exclude = NULL)", "factor got an unexpected keyword argument 'exclude'"),
        ("I(x > 0", "brackets"),
        ("I(arm == 'a)", "quotes"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(ValueError, match=message):
        fit(right)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("Surv(time, event) ~ x + x^2", r"write I\(x\^2\)"),
        ("Surv(time, event) ~ x + x:time", "'time' is part of the outcome"),
        ("Surv(time - entry, event) ~ offset(log(time))", "'time' is part of the outcome"),
        ("Surv(time, event == 1) ~ event", "'event' is part of the outcome"),
        ("Interval(lower, upper) ~ lower", "'lower' is part of the outcome"),
    ],
)
def test_a_term_that_was_probably_not_meant(written, message):
    with pytest.warns(FormulaWarning, match=message):
        mixture(written, DATA, baseline="weibull")


@pytest.mark.parametrize(
    "left", ["Surv(entry, time, event)", "Surv(time - entry, event)", "Surv(entry, entry + time, event)"]
)
def test_what_is_known_at_the_start_may_be_a_covariate(left):
    assert "latency_entry" in mixture(f"{left} ~ entry", DATA, baseline="weibull").exog_names


def random_side(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(
            ["a", "b", "c", "f(a + b, 'x+)')", "d", "0", "1", "(-1)"], p=[0.18] * 5 + [0.03, 0.04, 0.03]
        )
    left, right, operator = (
        random_side(rng, depth - 1),
        random_side(rng, depth - 1),
        rng.choice(list("+++-*:/^")),
    )
    text = f"({left})**{rng.integers(1, 4)}" if operator == "^" else f"{left} {operator} {right}"
    return f"({text})" if rng.random() < 0.4 else text


def test_terms_are_patsys():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(1000):
        side = str(random_side(rng, 3))
        try:
            theirs = patsy.ModelDesc.from_formula(side).rhs_termlist
        except patsy.PatsyError:
            continue
        assert formula.terms(formula.right_side(side).fixed) == tuple(
            tuple(f.code for f in term.factors) for term in theirs
        ), side
        compared += 1
    assert compared > 500


def test_a_sum_of_many_columns():
    assert len(formula.terms(" + ".join(f"x{at}" for at in range(499)))) == 500
