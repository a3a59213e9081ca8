"""Follow-up that starts late, thinly or, in one stratum, ends early. The true cure rate is 0.4 throughout."""

import numpy as np
import pandas as pd
import pytest
from variants import mixture, promotion

from sm_cure.exceptions import FollowUpWarning

ENTRY = "Surv(entry, time, event) ~ "
RNG, SIZE = np.random.default_rng(0), 600
ARM, LATENT = np.arange(SIZE) % 2, np.where(RNG.random(SIZE) < 0.6, RNG.exponential(1, SIZE), np.inf)
SHARE = RNG.random(SIZE)


def seen(entry=0.0, end=12.0):
    data = pd.DataFrame({"s": ARM, "entry": entry, "time": np.minimum(LATENT, end), "event": end >= LATENT})
    return data[data.time > data.entry]


@pytest.mark.parametrize("model", [mixture, promotion])
def test_a_stratum_with_short_follow_up(model):
    with pytest.warns(FollowUpWarning, match="One stratum is followed only until"):
        model("Surv(time, event) ~ strata(s)", seen(end=np.where(ARM, 0.3 + 0.7 * SHARE, 12))).fit()


@pytest.mark.parametrize(
    ("right", "entry"),
    [
        ("1", 1 + SHARE),
        ("strata(s)", ARM * (1 + SHARE)),
        ("1", np.where(np.arange(SIZE) == LATENT.argmax(), 0, 1 + SHARE)),
    ],
    ids=["everyone", "a stratum", "all but one"],
)
def test_late_entry(right, entry):
    with pytest.warns(FollowUpWarning, match="Hardly anybody is followed before time 1.0"):
        mixture(ENTRY + right, seen(entry)).fit()


def test_sound_entry_and_strata_are_not_warned_of():
    fit = mixture(ENTRY + "strata(s)", seen(np.maximum(2 * SHARE - 0.5, 0))).fit()
    assert not fit.notes
    assert fit.standardize().summary_frame()["estimate"].item() == pytest.approx(0.4, abs=0.07)


ALONE = pd.concat(
    [seen(0.02 + SHARE / 50), pd.DataFrame([{"s": 0, "entry": 0, "time": 0.01, "event": True}])]
)


@pytest.mark.parametrize("options", [{}, {"cure": False}])
def test_an_event_among_the_first_few_at_risk(options):
    with pytest.warns(FollowUpWarning, match="At time 0.01, with only 1 at risk"):
        mixture(ENTRY + "s", ALONE, **options).fit()


def test_grouped_ties_have_no_estimate_once_the_risk_set_has_emptied():
    with pytest.raises(ValueError, match="everyone at risk at time 0.01 has the event"):
        promotion(ENTRY + "s", ALONE, ties="grouped")
