"""sm_cure.r with strata, rules for ties, delayed entry, start-stop rows and gamma frailty."""

import numpy as np
import pandas as pd
import pytest
from test_r_bridge import assert_same, needs, rows
from variants import SURV, mixture, promotion, quietly

from sm_cure.r import compare
from sm_cure.r._compare import PEERS

ENTRY, START_STOP = "Surv(entry, time, event) ~ trt + x", "Surv(start, time, event) ~ trt + z"
STRATA, FRAILTY = " + strata(arm)", " + frailty(site)"
COX, WEIBULL = {"cure": False}, {"cure": False, "baseline": "weibull"}


def cured():
    return rows().assign(arm=lambda d: np.array(list("abc"))[d.site % 3])


def frail(n=160):
    rng, site = np.random.default_rng(0), np.arange(n) // 4
    x, trt, entry = rng.normal(40, 7, n), rng.integers(0, 2, n), rng.uniform(-30, 60, n).clip(0)
    time = 300 * rng.exponential(1 / (rng.gamma(1.5, 1 / 1.5, n)[site] * np.exp((x - 40) / 20 - trt / 2)))
    data = {"time": time.clip(0, 800), "event": time < 800, "entry": entry, "x": x, "trt": trt, "site": site}
    return pd.DataFrame(data).assign(arm=rng.integers(0, 2, n)).query("time > entry")


def monthly(data):
    return data.assign(time=np.ceil(data.time / 30), entry=np.floor(data.entry / 30))


def split(data, late=False):
    """Two rows for each person, with a `z` that changes."""
    data, cut = data.assign(id=data.index, event=data.event * 1), (data.entry + data.time) / 2
    both = pd.concat([data.assign(start=data.entry * late, time=cut, event=0), data.assign(start=cut)])
    return both.assign(z=np.random.default_rng(0).normal(size=len(both))).reset_index(drop=True)


def fit(build, formula, data, **options):
    person = {"id": "id"} if "start" in data else {}
    return quietly(lambda: build(formula, data, **person, **options).fit())


@pytest.mark.parametrize(
    ("build", "formula", "data", "options", "named"),
    [
        (mixture, SURV, monthly(cured()), {"ties": "grouped"}, "ties='grouped'"),
        (mixture, SURV, monthly(cured()), COX | {"ties": "grouped"}, "ties='grouped'"),
        (mixture, SURV + STRATA, cured(), {}, "strata"),
        (mixture, SURV + STRATA, cured(), {"baseline": "weibull"}, "strata"),
        (mixture, SURV + STRATA, cured(), WEIBULL, "strata"),
        (promotion, SURV + STRATA, cured(), {}, "strata"),
        (promotion, SURV + FRAILTY, frail(), {}, "gamma frailty"),
        (mixture, START_STOP, split(cured()), {"baseline": "weibull", "cure": "~ x"}, "start-stop rows"),
        (mixture, START_STOP, split(cured(), late=True), {"cure": "~ x"}, "delayed entry"),
        (mixture, START_STOP + FRAILTY, split(frail(), late=True), COX, "delayed entry"),
        (mixture, ENTRY + FRAILTY, monthly(frail()), COX | {"ties": "efron"}, "ties='efron'"),
        (mixture, ENTRY + " + (1 | site)", frail(), COX, "chance of entering"),
        (mixture, ENTRY + " + (1 | site)", frail(), WEIBULL, "chance of entering"),
    ],
)
def test_every_package_refuses_a_model_that_none_has(build, formula, data, options, named):
    results, said = fit(build, formula, data, **options), []
    for package in PEERS:
        with pytest.raises(ValueError, match=f"Cannot compare .* with {package}") as error:
            compare(results, package)
        said.append(str(error.value))
    assert any(named in text for text in said)


def test_a_gamma_frailty_and_a_normal_one_are_not_taken_for_each_other():
    with pytest.raises(ValueError, match="a gamma frailty"):
        compare(fit(mixture, SURV + FRAILTY, frail(), **COX), "coxme")
    normal = fit(mixture, SURV + " + (1 | site)", frail(), **COX)
    for package in ("survival", "frailtyEM", "parfm"):
        with pytest.raises(ValueError, match="normal random terms"):
            compare(normal, package)


def awkward():
    """Events and censoring at time 0, and a row that stops where it starts."""
    data = monthly(cured())
    data.loc[:7, ["entry", "time", "event"]] = [[0, 0, at % 2] for at in range(7)] + [[3, 3, 0]]
    return data


@pytest.mark.parametrize(
    ("build", "formula", "data", "options"),
    [
        (mixture, SURV + STRATA, monthly(cured()), COX | {"ties": "efron"}),
        (mixture, ENTRY + STRATA + " + cluster(site)", awkward(), COX | {"ties": "efron", "weights": "w"}),
        (mixture, ENTRY, monthly(cured()).eval("w = w / 2"), COX | {"ties": "efron", "weights": "w"}),
        (mixture, START_STOP + " + cluster(id)", split(cured(), late=True), COX),
        (promotion, ENTRY, monthly(cured()), {"ties": "efron"}),
        (promotion, START_STOP, split(monthly(cured())), {"ties": "efron", "weights": "w"}),
        *((mixture, SURV + STRATA, cured(), COX | {"baseline": b}) for b in ("exponential", "weibull_aft")),
    ],
)
def test_survival(build, formula, data, options):
    needs("survival")
    results = fit(build, formula, data, **options)
    assert_same(compare(results, "survival"), results, 1e-6)


def test_the_sandwich_of_start_stop_rows_is_by_person():
    needs("survival")
    results = mixture(START_STOP, split(cured()), cure=False, id="id").fit(cov_type="HC0")
    assert_same(compare(results, "survival"), results, 1e-6)


def assert_same_maximum(table, results):
    assert (abs(table.r_estimate.drop("llf") - results.params) < 1e-3 * results.bse).all()
    assert abs(table.r_estimate["llf"] - results.llf) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "formula", "data", "options"),
    [
        ("survival", START_STOP + FRAILTY + STRATA, split(monthly(frail())), COX | {"ties": "efron"}),
        ("penPHcure", START_STOP, split(cured()), {"cure": "~ x"}),
        ("penPHcure", SURV, awkward(), {}),
    ],
)
def test_peers_with_other_standard_errors(package, formula, data, options):
    needs(package)
    results = fit(mixture, formula, data, **options)
    assert_same_maximum(compare(results, package), results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "formula", "data", "options"),
    [
        ("curephEM", SURV, cured(), {"cure": "~ x"}),
        ("curephEM", SURV, cured(), {"cure_threshold": cured().time.max()}),
        ("frailtyEM", SURV + FRAILTY + STRATA, monthly(frail()), COX),
        ("frailtyEM", START_STOP + FRAILTY, split(frail()), COX),
        ("frailtypack", ENTRY + FRAILTY, frail(), WEIBULL),
        ("frailtypack", START_STOP + FRAILTY, split(frail()), WEIBULL),
        ("frailtypack", START_STOP + " + (1 | site)", split(frail()), WEIBULL),
        ("parfm", ENTRY + FRAILTY, frail(), WEIBULL),
        ("parfm", SURV + FRAILTY, frail(), COX | {"baseline": "exponential"}),
    ],
)
def test_peers_with_the_same_standard_errors(package, formula, data, options):
    needs(package)
    results = fit(mixture, formula, data, **options)
    assert_same(compare(results, package), results, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "formula", "data", "options"),
    [
        ("curephEM", ENTRY, cured().iloc[:120], {"cure": "~ trt"}),
        ("frailtyEM", ENTRY + FRAILTY, frail(), COX),
    ],
)
def test_peers_that_stop_short_with_delayed_entry(package, formula, data, options):
    needs(package)
    results = fit(mixture, formula, data, **options)
    table = compare(results, package)
    assert (abs(table.difference / table.std_err).drop("llf") < 0.5).all()
    assert 0 < table.difference["llf"] < 0.5 and "short of the maximum" in table.attrs["remarks"][-1]


@pytest.mark.slow
def test_coxme():
    needs("coxme")
    formula = START_STOP + STRATA + " + (1 | site)"
    results = fit(mixture, formula, split(monthly(frail(400))), cure=False, ties="efron")
    assert (abs(compare(results, "coxme").r_estimate - results.params) < results.bse / 3).all()
