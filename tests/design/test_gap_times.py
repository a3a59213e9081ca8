"""Gap times from event dates and from start-stop rows, against histories worked by hand."""

import numpy as np
import pandas as pd
import pytest

from sm_cure import datasets, simulate
from sm_cure.design.recurrent import gap_times

NAMES = {"id": "id", "start": "start", "stop": "stop"}
CORE = ["id", "enum", "gap", "event"]
FROM_DATES = [["a", 1, 3, 1], ["a", 2, 4, 1], ["a", 3, 3, 0], ["b", 1, 7, 0], ["c", 1, 4, 1]]


def intervals():
    rows = [("b", 0, 6, 0, 9), ("a", 9, 12, 0, 4), ("a", 2, 5, 1, 2), ("a", 0, 2, 0, 1), ("a", 7, 9, 0, 3)]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "status", "dose"], index=range(10, 15))


def dated():
    rows = [("c", 1, 5, 5, 70), ("a", 0, 10, 7, 50), ("b", 2, 9, np.nan, 60), ("a", 0, 10, 3, 50)]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "day", "age"], index=range(10, 14))


def as_datetimes(data, zone=None):
    origin = pd.Timestamp("2020-02-25", tz=zone)
    return data.assign(**{c: origin + pd.to_timedelta(data[c], "D") for c in ("start", "stop", "day")})


def test_split_rows_merge_and_time_off_risk_is_skipped():
    data = intervals()
    gaps = gap_times(data, **NAMES, event="status")
    assert list(gaps.columns) == [*CORE, "start", "stop", "dose"]
    assert gaps.to_numpy().tolist() == [
        ["a", 1, 5, 1, 0, 5, 1],
        ["a", 2, 5, 0, 7, 12, 3],
        ["b", 1, 6, 0, 0, 6, 9],
    ]
    pd.testing.assert_frame_equal(data, intervals())


def test_event_dates():
    gaps = gap_times(dated(), **NAMES, dates="day")
    assert gaps[CORE].to_numpy().tolist() == FROM_DATES
    assert gaps["age"].tolist() == [50, 50, 50, 60, 70]


@pytest.mark.parametrize(
    "convert",
    [
        as_datetimes,
        lambda d: as_datetimes(d, "UTC"),
        lambda d: as_datetimes(d).assign(day=lambda e: e["day"].dt.date),
        lambda d: as_datetimes(d).astype({"start": "datetime64[s]", "stop": "datetime64[ns]"}),
        lambda d: d.assign(**{c: pd.to_timedelta(d[c], "D") for c in ("start", "stop", "day")}),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype({"id": pd.CategoricalDtype(["z", "a", "b", "c"])}).set_axis([0] * 4),
    ],
)
def test_column_types(convert):
    assert gap_times(convert(dated()), **NAMES, dates="day")[CORE].to_numpy().tolist() == FROM_DATES


def test_units_keep_ties():
    gaps = gap_times(as_datetimes(dated()), **NAMES, dates="day", unit="years")["gap"]
    np.testing.assert_allclose(gaps, np.array([3, 4, 3, 7, 4]) / 365.25)
    assert gaps.nunique() == 3


def test_nobody_has_an_event():
    data = as_datetimes(dated()).drop_duplicates("id").assign(day=None)
    assert gap_times(data, **NAMES, dates="day")[["gap", "event"]].to_numpy().tolist() == [
        [10, 0],
        [7, 0],
        [4, 0],
    ]


def test_rounding_is_not_an_overlap():
    data = pd.DataFrame({"id": 1, "start": [0, 0.3], "stop": [0.1 + 0.2, 1], "event": [False, True]})
    assert gap_times(data, **NAMES, event="event")[CORE].to_numpy().tolist() == [[1, 1, 1, 1]]


def test_both_forms_recover_simulated_gaps():
    truth = simulate.recurrent(300, shape=1.0, accrual=20.0, seed=0)
    stop = truth.groupby("id")["gap"].cumsum()
    rows = truth[["id", "event", "trt"]].assign(
        start=stop.groupby(truth["id"]).shift(fill_value=0), stop=stop
    )
    middle = (rows["start"] + rows["stop"]) / 2
    split = pd.concat([rows.assign(stop=middle, event=0), rows.assign(start=middle)])
    dates = rows.assign(
        start=0, stop=stop.groupby(truth["id"]).transform("max"), day=stop[rows["event"] == 1]
    )
    dates = dates[(rows["event"] == 1) | (truth["enum"] == 1)].drop(columns="event")
    for data, form in ((split, {"event": "event"}), (dates, {"dates": "day"})):
        gaps = gap_times(data.sample(frac=1, random_state=0), **NAMES, **form)
        pd.testing.assert_frame_equal(gaps[truth.columns], truth)


def test_rhdnase():
    truth = datasets.load_rhdnase(gaps=True)
    gaps = gap_times(
        truth.drop(columns=["enum", "gap"]), id="id", start="tstart", stop="tstop", event="infect"
    )
    assert (gaps[CORE].to_numpy() == truth[["id", "enum", "gap", "infect"]].to_numpy()).all()


@pytest.mark.parametrize(
    ("make", "row", "column", "value", "message"),
    [
        (intervals, 14, "start", 4, "overlap in rows 12, 14"),
        (intervals, 11, "start", 10, "breaks off without an event and resumes later in rows 14, 11"),
        (intervals, 10, "stop", 0, "'stop' is not after 'start' in row 10"),
        (intervals, 10, "stop", np.inf, "'stop' is infinite in row 10"),
        (intervals, 12, "status", 2, "'status' is neither 0 nor 1 in row 12"),
        (intervals, 12, "status", None, "'status' is missing in row 12"),
        (intervals, 13, "id", None, "'id' is missing in row 13"),
        (dated, 12, "start", None, "'start' is missing in row 12"),
        (dated, 11, "day", 11, "outside follow-up in row 11"),
        (dated, 10, "day", 0, "outside follow-up in row 10"),
        (dated, 10, "day", 1, "gap of zero in row 10"),
        (dated, 11, "day", 3, "two events at once in rows 11, 13"),
        (dated, 11, "day", None, "'day' is missing in row 11"),
        (dated, 11, "stop", 12, "'stop' changes within a patient in rows 13, 11"),
        (dated, 11, "age", 51, "'age' changes within a patient in rows 13, 11"),
        (dated, 11, "day", "7 May", "'day' must hold numbers or datetimes"),
    ],
)
def test_errors_name_the_rows(make, row, column, value, message):
    data = make().astype({column: object})
    data.loc[row, column] = value
    with pytest.raises(ValueError, match=message):
        gap_times(data, **NAMES, **({"dates": "day"} if make is dated else {"event": "status"}))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (dated(), {}, "exactly one of"),
        (dated(), {"dates": "day", "event": "age"}, "exactly one of"),
        (dated(), {"dates": "days"}, "Did you mean 'day'"),
        (dated(), {"dates": "stop"}, "a column of its own"),
        (dated(), {"dates": "day", "unit": "years"}, "plain numbers"),
        (dated().assign(gap=1), {"dates": "day"}, "overwrite the columns gap"),
        (dated().iloc[:0], {"dates": "day"}, "no rows"),
        (as_datetimes(dated()).assign(start=0), {"dates": "day"}, "all be of one kind"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        gap_times(data, **NAMES, **arguments)
