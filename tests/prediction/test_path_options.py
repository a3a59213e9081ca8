"""Options with a value for each row reach the right path, however they are given."""

import numpy as np
import pandas as pd
import pytest
from cohorts import cohort
from variants import mixture, quietly

from sm_cure.exceptions import DataWarning

ROWS = cohort()
NEW = pd.DataFrame({"id": [2, 0, 1], "start": 0.0, "x": 0.0, "z": 0, "h": [0.1, 1, 10]})
LONG = pd.concat([NEW, NEW.assign(start=2.0)], ignore_index=True)


@pytest.fixture(scope="module")
def fit():
    return quietly(mixture("Surv(start, stop, event) ~ x", ROWS, cure="~ z", id="id", baseline="weibull").fit)


@pytest.mark.parametrize("new", [NEW, LONG], ids=["one row each", "two rows each"])
@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("horizon", ["survival"]),
        ("given", ["survival", [12]]),
        ("background_hazard", ["all_cause_survival", [1]]),
    ],
)
def test_each_form_gives_each_person_their_own_value(fit, new, name, question):
    truth = [np.ravel(fit.predict(NEW[["x", "z"]][:1], *question, **{name: h}))[0] for h in (1, 10, 0.1)]
    by_id = NEW.set_index("id").h
    for form in ["h", new.h, new.h[::-1], new.h.to_numpy(), list(new.h), by_id, by_id.to_dict()]:
        np.testing.assert_allclose(np.ravel(fit.predict(new, *question, **{name: form})), truth, rtol=1e-10)


def test_the_stop_means_each_persons_last(fit):
    last = ROWS.groupby("id").stop.max()
    np.testing.assert_allclose(*(fit.predict(None, "survival", horizon=own) for own in ("stop", last)))


def test_a_value_that_changes_along_a_path_is_refused(fit):
    for name, question in [("given", ["survival", [12]]), ("background_hazard", ["all_cause_survival", [1]])]:
        with pytest.raises(ValueError, match=f"{name} needs one value for each path"):
            fit.predict(LONG, *question, **{name: "start"})
    with pytest.raises(ValueError, match="weights needs one value for each path"):
        fit.standardize(LONG, weights="start")


def test_unlabelled_values_by_person_need_sorted_rows(fit):
    with pytest.raises(ValueError, match="their order is unclear"):
        fit.predict(LONG, "survival", horizon=NEW.h.to_numpy())


def test_an_average_over_paths_that_end_with_the_event_is_warned_of(fit):
    with pytest.warns(DataWarning, match="x changes with time"):
        fit.standardize(None, "survival", [3])
    fit.standardize(None, "survival", [3], at={"x": [0]})
    fit.standardize()
