"""Life tables give R's expected survival, follow their stated rules, and name what is wrong with them."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from registry import match, rates_frame, registry, table, walks

from sm_cure import CureMixture, DataWarning, DroppedRowsWarning, LifeTable, datasets

DATA = registry()
FORMULA = "Surv(time, dead) ~ trt"
PEOPLE = pd.DataFrame(
    {
        "sex": ["male", "female", "male", "female", "male", "female", "male", "female"],
        "dx": [
            "1990-06-01",
            "1985-01-15",
            "1935-03-01",
            "1990-01-01",
            "2010-10-10",
            "2005-05-05",
            "1960-06-10",
            "2020-01-01",
        ],
        "agedays": [21993, 14291, 12661, 0, 21408, 34459, 23741, 21683],
    }
)
# R's survexp(method="individual.h") at 1, 10 and 40 years: with survexp.us, and with its year
# dimension made type 3.
SURVEXP = {
    "birthday": [
        [0.0162679654, 0.22045060128, 4.6060295981],
        [0.00143607742, 0.02060274126, 0.39013231802],
        [0.00425840351, 0.05664959803, 0.87870036022],
        [0.00831433033, 0.0106797217, 0.02752084872],
        [0.01019152853, 0.14164380117, 3.83571956301],
        [0.23376068166, 3.64726864951, 29.09940914211],
        [0.03535601978, 0.5034638702, 7.87174855609],
        [0.00646794108, 0.09257309024, 3.20899875625],
    ],
    "january": [
        [0.01620530757, 0.21960317153, 4.6023670936],
        [0.00142038861, 0.02039585671, 0.3874970518],
        [0.00425840351, 0.05631189986, 0.87544367889],
        [0.00831433033, 0.0106797217, 0.02752084872],
        [0.01018370133, 0.14168723791, 3.83576299975],
        [0.24071852669, 3.63217956986, 29.08432006247],
        [0.03535102802, 0.50373324653, 7.88132327451],
        [0.00646794108, 0.09257309024, 3.20899875625],
    ],
}


def model(background, data=DATA, formula=FORMULA, **options):
    return CureMixture.from_formula(
        formula, data, baseline="weibull", background_hazard=background, **options
    )


@pytest.fixture(scope="module")
def plain():
    return CureMixture.from_formula("Surv(time, dead) ~ 1", DATA, baseline="exponential", cure=False).fit()


def cumulative(fit, rows, matched, times):
    return -np.log(fit.predict(rows, "expected_survival", times, background_hazard=matched).to_numpy())


@pytest.mark.parametrize("rule", SURVEXP)
def test_expected_survival_is_survexps(rule, plain):
    us = datasets.load_us_life_table()
    if rule == "january":
        us = LifeTable(us.to_frame(), sex="sex", year="year", rate="rate")
    for unit, year in (("days", 365.25), ("months", 12), ("years", 1)):
        matched = us.match(age="agedays / 365.25", sex="sex", date="dx", unit=unit)
        found = cumulative(plain, PEOPLE, matched, np.array([1, 10, 40]) * year)
        np.testing.assert_allclose(found, SURVEXP[rule], rtol=0, atol=1e-10)


def test_the_fit_takes_each_rate_at_exit_times_the_smr():
    rates = np.array([walk.rate(time) for walk, time in zip(walks(), DATA["time"])])
    params = [0.3, -0.5, -1, 0.1, 0.2]
    for smr, by_hand in ((None, rates), (1.5, 1.5 * rates), ("1 + trt", (1 + DATA["trt"]) * rates)):
        assert model(match(smr=smr)).loglike(params) == pytest.approx(
            model(by_hand).loglike(params), rel=1e-12
        )


def test_rows_that_cannot_be_matched_are_dropped_with_a_warning():
    with pytest.warns(DroppedRowsWarning, match="dx"):
        assert model(match(), DATA.assign(dx=DATA["dx"].mask(DATA.index < 3))).fit().nobs == len(DATA) - 3


def test_a_saved_fit_keeps_its_table():
    fit = model(match(smr=1.2, age="age * 1.0")).fit()
    saved = pickle.dumps(fit)
    assert b"life.matching" not in saved  # it is a plain record, and no pickled class
    for new in (None, DATA[:5]):
        pd.testing.assert_frame_equal(
            *(own.predict(new, "all_cause_rmst", [9]) for own in (pickle.loads(saved), fit))
        )
    assert "leave other deaths out" in " ".join(str(fit.summary()).split())


def test_wide_bands_further_keys_and_probabilities(plain):
    frame = pd.DataFrame({"age": [0, 50, 70, 90] * 2, "region": np.repeat([1, 2], 4)})
    frame["q"] = [0.001, 0.01, 0.1, 1, 0.002, 0.02, 0.2, 1]
    matched = LifeTable(frame[::-1], probability="q", by="region").match("age", unit="years", region="area")
    found = cumulative(plain, {"age": [45, 60], "area": [1.0, 2.0]}, matched, [60])[:, 0]
    np.testing.assert_allclose(found, -np.log([0.999**5 * 0.99**20 * 0.9**35, 0.98**10 * 0.8**50]))


@pytest.mark.parametrize(
    "date", ["dx", "text", "zoned", "year", 2004.5, "2004-07-02", pd.Timestamp("2004-07-02")], ids=str
)
def test_ways_to_give_a_date(date, plain):
    row = pd.DataFrame({"age": [70], "sex": "m", "text": "2004-07-02", "year": 2004.5})
    row = row.assign(dx=pd.to_datetime(row["text"]), zoned=lambda own: own["dx"].dt.tz_localize("Asia/Tokyo"))
    rates = rates_frame().set_index(["age", "sex", "year"])["rate"]
    truth = rates[70, "m", 2004] * 183 / 365.25 + rates[70, "m", 2005] * (1 - 183 / 365.25)
    assert cumulative(plain, row, match(date=date, sex="'M'", age=70), [1])[0, 0] == pytest.approx(truth)


def test_the_human_mortality_databases_layouts():
    rates = """Nowhere, Death rates (period 5x1), \tLast modified: 01 Jan 2020

      Year     Age    Female      Male     Total
      2000       0  0.004000  0.005000  0.004500
      2000     1-4  0.000000  0.000300  0.000200
      2000   5-109  0.030000  0.040000  0.035000
      2000    110+  0.700000         .  0.700000
    """
    found = LifeTable.from_hmd(io.StringIO(rates)).to_frame()
    assert (
        found["age"].tolist() == [0, 1, 5, 110] * 2 and found["sex"].tolist() == ["female"] * 4 + ["male"] * 4
    )
    np.testing.assert_allclose(found["rate"], [0.004, 0, 0.03, 0.7, 0.005, 0.0003, 0.04, 0.04])
    life = "Nowhere, Life tables (period 1x5)\n\nYear Age mx qx\n2000-2004 0 {} 0.01\n2000-2004 1+ 0.5 1.0\n"
    found = LifeTable.from_hmd(female=io.StringIO(life.format(0.01)), male=io.StringIO(life.format(0.02)))
    np.testing.assert_allclose(found.to_frame()["rate"], [0.01, 0.5, 0.02, 0.5])


def built(frame, **options):
    return LifeTable(frame, **{"sex": "sex", "year": "year", "rate": "rate"} | options)


RATES = rates_frame()
ROWS = pd.concat([DATA.assign(start=0, stop=DATA["time"] / 2, dead=0), DATA.assign(start=DATA["time"] / 2)])
ROWS = ROWS.assign(stop=ROWS["stop"].fillna(ROWS["time"])).reset_index(names="id")
REFUSALS = {
    "no 'rate' for sex f, age 1, year 1993": lambda: built(RATES.drop(65)),
    "no 'rate' for sex m, age 0, year 1990": lambda: built(
        RATES.assign(rate=RATES["rate"].mask(RATES.index == 31))
    ),
    "no rows for age 50": lambda: built(RATES[RATES["age"] != 50]),
    "several rows for age 0, year 1990": lambda: built(RATES, sex=None),
    "'age' is not an age in years": lambda: built(RATES.assign(age=RATES["age"] * 365.25)),
    "Give its unit of time in per=": lambda: built(RATES, per="day"),
    "chance of surviving": lambda: built(RATES.assign(p=np.exp(-RATES["rate"])), rate=None, probability="p"),
    "Name one column": lambda: built(RATES, rate=None),
    "match needs date=": lambda: table().match("age", "sex", unit="years"),
    "do not depend on sex": lambda: built(RATES[RATES["sex"] == "m"], sex=None).match(
        "age", "sex", "dx", unit="days"
    ),
    "no sex 0, 1, which 'trt' is": lambda: model(match(sex="trt")),
    "so it is not in years": lambda: model(match(age="age * 365.25")),
    "below 0, where the life table starts": lambda: model(match(age="age - 60")),
    "unit= of the model's times": lambda: model(match(), formula="Surv(time * 365.25, dead) ~ trt"),
    "neither a date nor a calendar year": lambda: model(match(date="site")),
    "not a positive number": lambda: model(match(smr="trt")),
    "table.match": lambda: model(table()),
    "not supported with": lambda: CureMixture.from_formula(FORMULA, DATA, background_hazard=match()),
    "age and the date at time 0": lambda: model(
        match(age="age + start"), ROWS, "Surv(start, stop, dead) ~ 1", id="id"
    ),
    "no column 'dx', which the life table": lambda: (
        model(match()).fit().predict(DATA.drop(columns="dx"), "all_cause_mean")
    ),
    "no Human Mortality Database file": lambda: LifeTable.from_hmd(io.StringIO("age,rate")),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_wrong_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_daily_rates_taken_as_yearly_warn():
    with pytest.warns(DataWarning, match="per='day'"):
        built(RATES.assign(rate=RATES["rate"] / 365.25))
