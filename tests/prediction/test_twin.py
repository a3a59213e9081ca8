"""Every public output of every variant, against the twin. The long form is validation/studies/twin.py."""

import inspect
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from net import formulas, outputs, simulation
from net.checks import failures, silence
from net.curve import QUANTITIES
from net.predictions import EFFECTS, Whom, chosen_rows, landmarks, prediction
from net.wordings import Wording
from quick_net import case, marked
from variants import PLAIN, SURV, VARIANTS, fitted, mixture

import sm_cure
from sm_cure import plots

GROUPS = ["predictions", "estimates", "effects", "fitted rows", "tests"]
PLOTTED = ["mixture cox", "loglogistic", "classes entry", "tied gaps", "few large clusters", "joint"]


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("name", marked(VARIANTS))
def test_against_the_twin(name, group):
    wrong = failures(case(name).against_twin(group))
    assert not wrong, wrong


@pytest.mark.parametrize("name", PLOTTED)
def test_plotted_lines_against_the_twin(name):
    wrong = failures(case(name).against_twin("plots"))
    assert not wrong, wrong


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "which", "effects"),
    [
        ("shape weibull_aft, clusters", "hazard", "cluster"),
        ("shape weibull_aft, clusters", "all_cause_hazard", "cluster"),
        ("patient in cure, within institutions", "all_cause_hazard", "cluster"),
        ("flat tail, gamma", "time_to_cure", "population"),
    ],
)
def test_late_times_against_the_twin(name, which, effects):
    """A cluster's late hazard has a very skewed posterior, and under a frailty a flat tail ends very steeply."""
    own = case(name)
    design = own.twins.design
    rows = design.table_of(chosen_rows(design))
    for new, conditioned in itertools.product([rows, rows.assign(trt=1 - rows["trt"])], [False, True]):
        output = prediction(design, Whom("", "predict", new, {"effects": effects}), which, conditioned)
        with silence():
            wrong = failures(own.check(output, output.ask(own.fit, Wording.plain(own.variant))))
        assert not wrong, wrong


def choices(call, **argument):
    """The values that the package accepts, from its refusal of another."""
    with pytest.raises(ValueError, match="is not one of") as refusal:
        call(**argument)
    return set(re.findall(r"'(\w+)'", str(refusal.value).split("is not one of")[1]))


def test_every_quantity_and_mode_is_listed():
    assert choices(fitted("mixture cox").predict, which="?") == set(QUANTITIES)
    assert choices(fitted("frailty cox").predict, effects="?") == set(EFFECTS)


def test_every_baseline_has_a_variant():
    known = choices(lambda baseline: mixture(SURV, PLAIN, baseline=baseline), baseline="?")
    assert known == {"cox", *formulas.PARAMETRIC}
    assert known <= {variant.options.get("baseline", "cox") for variant in VARIANTS.values()}


@pytest.mark.slow
def test_every_public_name_is_listed():
    members = {member for name in VARIANTS for member in dir(fitted(name)) if not member.startswith("_")}
    members.remove("internals")
    functions = {name for name in sm_cure.__all__ if inspect.isfunction(getattr(sm_cure, name))}
    assert members | functions | {f"plots.{name}" for name in plots.__all__} == outputs.MEMBERS


@pytest.mark.parametrize("column", ["estimate", "std_err", "lower", "upper"])
@pytest.mark.parametrize("name", ["promotion phph", "tied gaps", "frailty in both", "joint lognormal"])
def test_an_error_of_one_percent_is_caught(name, column):
    own = case(name)
    curves = [
        output for output in own.outputs["predictions"] if output.scale is not None and not output.is_own
    ]
    # Expected survival has a standard error of 0, which no factor changes.
    curves = [output for output in curves if "expected_survival" not in output.label]
    assert len(curves) > 2
    for output in curves:
        table = own.answer(output)
        wrong = failures(own.check(output, table.assign(**{column: table[column] * 1.01})))
        assert f"[{column}]" in wrong, output.label


@pytest.mark.parametrize(
    "name", ["mixture cox", "threshold", "classes", "frailty in both", "joint trajectory"]
)
def test_the_twin_agrees_with_counting(name):
    """Its averages of curves stand for counts of simulated patients. Allow four Monte Carlo errors."""
    twin, size, rng = case(name).twins.first, 20_000, np.random.default_rng(0)
    design, (given, times) = twin.design, landmarks(twin.design)
    row = design.data.iloc[[3]]
    many = row.iloc[np.zeros(size, int)].assign(**{factor: np.arange(size) for factor in design.factors})
    time = simulation.event_times(simulation.draw_unseen(twin, many, rng)[0], size, rng)
    time, t = time[time > given], times[1]

    def read(which, times=None, **options):
        with np.errstate(all="ignore"):
            return twin.predict(
                row, which, times, {"effects": "population", "given": given, **options}
            ).by_set.item()

    def crossing(sample, time, level):
        """A step function passes the level somewhere within its jump."""
        before, after = np.mean(sample < time * (1 - 1e-6)), np.mean(sample < time * (1 + 1e-6))
        assert max(before - level, level - after) < 4 * np.sqrt(level * (1 - level) / len(sample))

    uncured = time[np.isfinite(time)]
    counts = {
        "cure": (np.isinf(time), read("cure")),
        "survival": (time > t, read("survival", [t])),
        "cumulative_hazard": (time > t, np.exp(-read("cumulative_hazard", [t]))),
        "uncured_survival": (uncured > t, read("uncured_survival", [t])),
        "conditional_cure": (np.isinf(time[time > t]), read("conditional_cure", [t])),
        "rmst": (np.minimum(time, t) - given, read("rmst", [t])),
    }
    for which, (sample, value) in counts.items():
        assert abs(np.mean(sample) - value) < 4 * pd.Series(sample, dtype=float).sem(), which
    crossing(uncured, read("median_uncured"), 0.5)
    crossing(time, read("quantile", q=0.05), 0.05)
