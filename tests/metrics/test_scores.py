"""The scores, against sums over all rows and pairs. validation/parity/scores.py compares them with R."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

from sm_cure import DataWarning, FollowUpWarning, metrics

TIMES = [1.0, 2.0, 3.5]


def sample(n=60, seed=0):
    """Times and risks with many ties."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n).round(1)
    onset = np.where(rng.random(n) < 0.6, np.minimum(np.ceil(rng.exponential(3 * np.exp(-x))), 8) / 2, np.inf)
    censoring = np.ceil(rng.uniform(0, 20, n)) / 2
    risk = 1 - np.exp(-0.25 * np.exp(x)[:, None] * TIMES)
    return np.minimum(onset, censoring), onset <= censoring, risk, rng.integers(1, 4, n) * 1.0


TIME, EVENT, RISK, WEIGHTS = sample()


def uncensored(w, t, before):
    chance = 1.0
    for s in np.unique(TIME[(t > TIME) if before else (t >= TIME)]):
        censored = w[(s == TIME) & ~EVENT].sum()
        chance *= 1 - censored / (censored + w[s < TIME].sum())
    return chance


def by_definition(w):
    found, before = {"brier": [], "ipa": [], "auc": []}, {t: uncensored(w, t, True) for t in set(TIME)}
    for t, r in zip(TIMES, RISK.T):
        case = w * EVENT * (t >= TIME) / [before[own] for own in TIME]
        control = w * (t < TIME) / uncensored(w, t, False)
        brier, share = (case @ (1 - r) ** 2 + control @ r**2) / w.sum(), case.sum() / w.sum()
        found["brier"].append(brier)
        found["ipa"].append(1 - brier / share / (1 - share))
        found["auc"].append(case @ (np.sign(r[:, None] - r) + 1) @ control / 2 / case.sum() / control.sum())
    b = found["brier"]
    return found | {"integrated_brier": [((b[0] + b[1]) / 2 + 1.5 * (b[1] + b[2]) / 2) / 2.5]}


def test_estimates_are_the_definitions_and_errors_their_derivatives():
    n, truth = WEIGHTS.sum(), by_definition(WEIGHTS + 0j)
    moved = [by_definition(WEIGHTS + 1e-20j * step) for step in np.eye(len(TIME))]
    for name, values in truth.items():
        found = np.atleast_2d(getattr(metrics, name)(TIME, EVENT, RISK, TIMES, weights=WEIGHTS))
        slopes = np.imag([each[name] for each in moved]) * 1e20
        np.testing.assert_allclose(found[:, 0], np.real(values), rtol=1e-12)
        np.testing.assert_allclose(found[:, 1], np.sqrt(WEIGHTS @ slopes**2 * n / (n - 1)), rtol=1e-10)


@pytest.mark.parametrize("until", [None, 2])
def test_concordance_counts_pairs(until):
    r, w = RISK[:, 0], WEIGHTS
    first = (TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & ~EVENT)
    first = first * (EVENT & ((until or np.inf) >= TIME))[:, None]
    found = metrics.concordance(TIME, EVENT, r, until, weights=w)
    for kind, power in (("harrell", 0), ("uno", 2)):
        pairs = first / np.array([uncensored(w, t, True) for t in TIME])[:, None] ** power
        right = pairs * (np.sign(r[:, None] - r) + 1) / 2
        c = w @ right @ w / (w @ pairs @ w)
        slopes = ((right - c * pairs) @ w + w @ (right - c * pairs)) / (w @ pairs @ w)
        np.testing.assert_allclose(found.loc[kind].iloc[:2], [c, np.sqrt(w @ slopes**2)], rtol=1e-11)


@pytest.mark.parametrize("n", [2, 3, 64, 40_001])
def test_without_censoring_concordance_is_kendalls_tau(n):
    rng = np.random.default_rng(n)
    time = rng.permutation(n) + 1.0
    risk = 1 + 1e-13 * stats.rankdata(rng.normal(size=n) - time / n)  # only the last digits differ
    expected = (1 - stats.kendalltau(time, risk).statistic) / 2
    np.testing.assert_allclose(metrics.concordance(time, np.ones(n), risk).estimate, expected, atol=1e-12)
    np.testing.assert_allclose(
        metrics.concordance(time, np.ones(n), -risk).estimate, 1 - expected, atol=1e-12
    )


CALLS = {
    "brier": lambda t, e, r, **k: metrics.brier(t, e, r, TIMES[0], **k),
    "ipa": lambda t, e, r, **k: metrics.ipa(t, e, r, TIMES[0], **k),
    "auc": lambda t, e, r, **k: metrics.auc(t, e, r, TIMES, **k),
    "concordance": metrics.concordance,
    "cure_auc": metrics.cure_auc,
    "calibration": lambda t, e, r, **k: metrics.calibration(t, e, r, TIMES[0], 3, **k),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_weights_repeat_rows_and_labels_match_them(call):
    counts = WEIGHTS.astype(int) - 1
    expected = call(*(np.repeat(each, counts) for each in (TIME, EVENT, RISK[:, 0])))
    columns = [
        pd.Series(each).sample(frac=1, random_state=at)
        for at, each in enumerate((TIME, EVENT, RISK[:, 0], counts))
    ]
    pd.testing.assert_frame_equal(call(*columns[:3], weights=columns[3]), expected, rtol=1e-10)


def test_columns_are_matched_to_times():
    labelled = pd.DataFrame(RISK, columns=TIMES)
    expected = metrics.brier(TIME, EVENT, RISK, TIMES).loc[[3.5, 1]]
    pd.testing.assert_frame_equal(metrics.brier(TIME, EVENT, labelled, [3.5, 1]), expected)


def test_a_study_that_closes_at_the_time_scored():
    time, event, risk = [1, 2, 5, 5, 5], [1, 1, 1, 0, 0], np.array([0.9, 0.2, 0.6, 0.5, 0.1])
    assert metrics.brier(time, event, risk, 5).estimate.item() == pytest.approx(np.mean((event - risk) ** 2))
    assert metrics.auc(time, event, risk, 5).estimate.item() == pytest.approx(5 / 6)


def test_calibration_is_kaplan_meier_by_group():
    time, event, risk, _ = sample(300)
    risk = risk[:, 1] + 1e-9 * np.arange(300)
    found = metrics.calibration(time, event, risk, 2, groups=3)
    for (_, line), rows in zip(found.iterrows(), np.split(np.argsort(risk), 3), strict=True):
        curve = SurvfuncRight(time[rows], event[rows])
        at = np.searchsorted(curve.surv_times, 2, "right") - 1
        expected = [
            100,
            sum(event[rows] & (time[rows] <= 2)),
            risk[rows].mean(),
            1 - curve.surv_prob[at],
            curve.surv_prob_se[at],
        ]
        np.testing.assert_allclose(line.iloc[:5], expected)


def test_calibration_at_the_edges():
    time, event, risk = [9] * 5 + [1] * 10, [0] * 10 + [1] * 5, np.repeat([0.1, 0.5, 0.9], 5)
    with pytest.warns(FollowUpWarning, match="Nobody in group 2"):
        found = metrics.calibration(time, event, risk, 2)
    np.testing.assert_array_equal(found.observed, [0, np.nan, 1])
    for group, events in ((1, 0), (3, 5)):
        wilson = stats.binomtest(events, 5).proportion_ci(method="wilson")
        np.testing.assert_allclose(found.loc[group, ["lower", "upper"]], wilson, atol=1e-12)


def test_cure_auc_finds_that_of_the_true_status():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    cured, score = rng.normal(size=len(x)) < x, x + rng.normal(size=len(x))
    onset = np.where(cured, np.inf, 3 * rng.beta(2, 3 * np.exp(0.5 * x)))
    censoring = rng.uniform(0, 5, len(x))
    found = metrics.cure_auc(np.minimum(onset, censoring), onset <= censoring, score).iloc[0]
    truth = stats.mannwhitneyu(score[cured], score[~cured]).statistic / cured.sum() / (~cured).sum()
    assert abs(found.estimate - truth) < 2 * found.std_err < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, 2, 99]}, "99 is beyond follow-up"),
        ({"times": [0.1, 2, 3]}, "no cases by time 0.1"),
        ({"time": np.minimum(TIME, 3.5), "event": np.ones(60)}, "no controls at time 3.5"),
        ({"times": [1, 2]}, "a column for each of the 2 times"),
        ({"risk": RISK[:, 0]}, "a column for each of the 3 times"),
        ({"risk": RISK[1:]}, "have 60 rows"),
        ({"risk": RISK * 2}, r"outside \[0, 1\]"),
        ({"risk": np.where(RISK > 0.5, np.nan, RISK)}, "risk is missing"),
        ({"risk": pd.DataFrame(RISK, columns=[1, 2, 3])}, "are for the times 1, 2, 3"),
        ({"time": pd.Series(TIME), "event": pd.Series(EVENT, range(5, 65))}, "index of event"),
        ({"time": -TIME}, "time is negative"),
        ({"time": []}, "one value for each row"),
        ({"event": EVENT + 1}, "neither 0"),
        ({"event": np.zeros(60)}, "no events"),
        ({"weights": -WEIGHTS}, "weights is negative"),
        ({"weights": WEIGHTS / WEIGHTS.sum()}, "frequencies"),
        ({"alpha": 5}, "alpha"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        metrics.brier(**{"time": TIME, "event": EVENT, "risk": RISK, "times": TIMES} | change)


def test_other_refusals_and_warnings():
    with pytest.raises(ValueError, match="two different times"):
        metrics.integrated_brier(TIME, EVENT, RISK[:, 0], [1])
    with pytest.raises(ValueError, match="No pair"):
        metrics.concordance([1, 2, 2], [0, 1, 1], [1, 2, 3])
    with pytest.raises(ValueError, match="nobody is known to be cured"):
        metrics.cure_auc([1, 2, 3], [1, 0, 1], [1, 2, 3])
    with pytest.warns(FollowUpWarning, match="number only 1"):
        metrics.cure_auc([1, 2, 3], [1, 1, 0], [1, 2, 3])
    with pytest.warns(DataWarning, match="1 - survival"):
        metrics.brier(TIME, EVENT, 1 - RISK, TIMES)
