"""Pohar Perme's estimate, against its definition summed over every patient and time."""

import numpy as np
import pandas as pd
import pytest
from registry import match, registry, walks

from sm_cure import CureMixture, FollowUpWarning, LifeTable, plateau, plots

DATA = registry()
DATA = DATA.assign(time=np.ceil(DATA["time"] * 12) / 12, w=1 + DATA.index % 3)
DATA["entry"] = np.floor(DATA["time"] * (DATA.index % 2) * 6) / 12


def by_definition(rows, entry, end):
    times = np.unique(np.concatenate([entry, rows["time"], [end]]))
    times = times[times <= end]
    counts = rows["w"].to_numpy()[:, None] * [
        np.exp(1.2 * walks()[at].cumulative(times)) for at in rows.index
    ]
    exit_, dead = rows["time"].to_numpy()[:, None], rows["dead"].to_numpy()[:, None]
    at_risk = ((np.asarray(entry)[:, None] < times) & (exit_ >= times))[:, 1:]
    now, earlier = (counts[:, 1:] * at_risk).sum(0), (counts[:, :-1] * at_risk).sum(0)
    deaths = (counts * dead * (exit_ == times))[:, 1:].sum(0)
    return np.prod((now - deaths) / earlier)


@pytest.mark.parametrize("late", [False, True])
def test_the_plateau_and_the_plot_are_pohar_permes(late):
    formula = f"Surv({'entry, ' if late else ''}time, dead) ~ trt"
    model = CureMixture.from_formula(
        formula, DATA, baseline="weibull", weights="w", background_hazard=match(smr=1.2)
    )
    found = plateau(model, by="trt")
    for trt, rows in DATA.groupby("trt"):
        truth = by_definition(rows, rows["entry"] * late, found.loc[trt, "last_event"])
        assert found.loc[trt, "estimate"] == pytest.approx(truth, rel=1e-8)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = plots.survival(model.fit()).axes[0]
    times, heights = next(line for line in ax.lines if line.get_gid() == "pohar-perme").get_data()
    assert heights[times == 2][-1] == pytest.approx(by_definition(DATA, DATA["entry"] * late, 2), rel=1e-8)
    assert "other deaths left out" in ax.get_ylabel().replace("\n", " ")
    pyplot.close("all")


def test_a_plateau_that_one_centenarian_holds_up_warns():
    data = DATA.copy()
    data.loc[0, ["age", "time", "dead"]] = 99, 15, 0
    model = CureMixture.from_formula(
        "Surv(time, dead) ~ 1", data, baseline="weibull", background_hazard=match(smr=2)
    )
    with pytest.warns(FollowUpWarning, match="outlived their life table"):
        plateau(model)


def test_one_rate_for_all_gives_kaplan_meier_and_greenwood():
    flat = LifeTable(pd.DataFrame({"age": [0], "rate": 0.02}), rate="rate").match("age", unit="years")
    data = DATA.assign(time=DATA["time"].mask(DATA.index < 5, 0))
    found, truth = (
        plateau(
            CureMixture.from_formula(
                "Surv(time, dead) ~ 1", data, baseline="exponential", background_hazard=own
            )
        )
        for own in (flat, np.full(len(data), 0.02))
    )
    curve = pytest.importorskip("statsmodels.duration.survfunc").SurvfuncRight(data["time"], data["dead"])
    end = truth["last_event"].iloc[0]
    at = np.searchsorted(curve.surv_times, end, "right") - 1
    expected = np.array([curve.surv_prob[at], curve.surv_prob_se[at]]) * np.exp(0.02 * end)
    np.testing.assert_allclose(found[["estimate", "std_err"]].iloc[0], expected, rtol=1e-8)
