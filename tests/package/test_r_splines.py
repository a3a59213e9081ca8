"""sm_cure.r with splines, shape regressions and life tables."""

import pytest
import registry
from test_r_bridge import assert_same, needs, rows
from variants import PARAMETRIC, SURV, mixture, promotion, quietly

from sm_cure import Spline
from sm_cure.r import compare
from sm_cure.r._compare import PEERS

ENTRY, INTERVAL = "Surv(entry, time, event) ~ trt + x", "Interval(lower, upper) ~ trt + x"
ONLY_TVC = "Surv(time, event) ~ x + tvc(trt, 1)"
"""With no main effect of trt, this model depends on the unit of time."""
FLAT, BACKGROUND = Spline(2, flat_tail=True), {"background_hazard": "background"}


def no_cure(formula, data, **options):
    return mixture(formula, data, cure=False, **options)


def check(package, build, formula, baseline, options, data=rows):
    needs(package)
    results = quietly(build(formula, data(), baseline=baseline, **options).fit)
    assert_same(compare(results, package), results, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("package", ["flexsurv", "rstpm2"])
@pytest.mark.parametrize(
    ("formula", "baseline", "options"),
    [
        (SURV, Spline(0), {}),
        (SURV, Spline(2, "normal"), {}),
        (ENTRY, Spline(2), {"weights": "w"}),
        (SURV, Spline(1, "odds"), {"weights": "w", **BACKGROUND}),
        (ONLY_TVC, Spline(1), {}),
        (f"{SURV} + tvc(C(site % 3), 0) + tvc(trt, 1)", Spline(1, "odds"), {}),
        (f"{SURV} + tvc(x, 0)", Spline(0, "odds"), {}),
    ],
)
def test_splines_without_cure(package, formula, baseline, options):
    check(package, no_cure, formula, baseline, options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "build", "formula", "baseline", "options"),
    [
        ("flexsurv", no_cure, INTERVAL, Spline(1), {}),
        ("flexsurv", no_cure, "Surv(time, event) ~ 1", "exponential", {}),
        ("rstpm2", no_cure, f"{SURV} + tvc(trt, 2)", Spline(1), {}),
        ("rstpm2", promotion, ENTRY, FLAT, BACKGROUND),
        ("rstpm2", promotion, f"{SURV} + tvc(trt, 1)", FLAT, {"weights": "w"}),
        ("rstpm2", promotion, ONLY_TVC, FLAT, {}),
        ("cuRe", mixture, SURV, Spline(1), {}),
        ("cuRe", mixture, ENTRY, Spline(1, "odds"), {"link": "probit"}),
        ("cuRe", mixture, SURV, Spline(1, "normal"), {"link": "cloglog", **BACKGROUND}),
        ("cuRe", promotion, SURV, Spline(1), {"latency": "~ x"}),
    ],
)
def test_what_only_one_package_fits(package, build, formula, baseline, options):
    check(package, build, formula, baseline, options)


@pytest.mark.slow
@pytest.mark.parametrize(("package", "build"), [("flexsurv", no_cure), ("flexsurvcure", mixture)])
@pytest.mark.parametrize("baseline", [name for name in PARAMETRIC if name != "exponential"])
def test_shape(package, build, baseline):
    check(package, build, SURV, baseline, {"shape": "~ x + trt"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "build", "baseline"),
    [("flexsurvcure", mixture, "weibull"), ("rstpm2", promotion, FLAT), ("flexsurv", no_cure, "lognormal")],
)
def test_a_life_table_gives_its_rates_at_exit(package, build, baseline):
    options = {"background_hazard": registry.match(smr=1.2)}
    check(package, build, "Surv(time, dead) ~ trt", baseline, options, registry.registry)


@pytest.mark.parametrize(
    ("build", "formula", "options", "peers"),
    [
        (no_cure, SURV, {"baseline": Spline(1)}, {"flexsurv", "rstpm2"}),
        (no_cure, SURV, {"baseline": "weibull", "shape": "~ x"}, {"flexsurv"}),
        (no_cure, SURV, {"baseline": "weibull", "shape": "~ 1"}, {"flexsurv", "survival"}),
        (no_cure, f"{SURV} + tvc(trt, 2)", {"baseline": Spline(1)}, {"rstpm2"}),
        (no_cure, ENTRY, {"baseline": Spline(0), **BACKGROUND}, {"rstpm2"}),
        (no_cure, INTERVAL, {"baseline": Spline(0)}, {"flexsurv"}),
        (no_cure, f"{SURV} + strata(site % 2)", {"baseline": Spline(0)}, set()),
        (no_cure, f"{SURV} + offset(w / 5)", {"baseline": Spline(0)}, set()),
        (no_cure, f"{SURV} + frailty(site)", {"baseline": "weibull", "shape": "~ x"}, set()),
        (no_cure, SURV, {"baseline": Spline(0, "time")}, set()),
        (mixture, SURV, {"baseline": "weibull", "shape": "~ x"}, {"flexsurvcure"}),
        (mixture, SURV, {"baseline": Spline(1)}, {"cuRe"}),
        (mixture, SURV, {"baseline": Spline(0), "weights": "w"}, set()),
        (mixture, SURV, {"baseline": Spline(0, "time")}, set()),
        (mixture, SURV, {"baseline": FLAT}, set()),
        (promotion, SURV, {"baseline": Spline(1)}, {"cuRe"}),
        (promotion, SURV, {"baseline": FLAT}, {"rstpm2"}),
        (promotion, SURV, {"baseline": FLAT, "latency": "~ x"}, set()),
        (promotion, SURV, {"baseline": FLAT, "transform": "odds"}, set()),
    ],
)
def test_every_other_package_refuses(build, formula, options, peers, monkeypatch):
    class Reached(Exception):
        pass

    def run(*arguments, **objects):
        raise Reached

    monkeypatch.setattr("sm_cure.r._session.run", run)
    results = quietly(build(formula, rows(), **options).fit)
    for package in PEERS:
        with (
            pytest.raises(Reached) if package in peers else pytest.raises(ValueError, match="Cannot compare")
        ):
            compare(results, package)


@pytest.mark.parametrize("package", ["flexsurv", "rstpm2"])
def test_a_spline_that_is_held_level_is_refused(package):
    results = quietly(no_cure(SURV, rows(), baseline=Spline(1), **BACKGROUND).fit)
    assert results.params["baseline_slope_1"] < 0
    with pytest.raises(ValueError, match="holds it level"):
        compare(results, package)
