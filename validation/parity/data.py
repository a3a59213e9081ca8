"""The cases' data: shipped sets first, then the R package that owns a set, then the reference folder."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from sm_cure import LifeTable, datasets
from sm_cure.datasets._external import DataUnavailableError, _through_r
from validation.parity.case import Tables
from validation.report import REFERENCE, Unavailable


def reference(file: str, owner: str = "") -> pd.DataFrame:
    path = REFERENCE / f"{file}.csv"
    if not path.is_file():
        raise Unavailable(f"The data need {owner}{path.name} in the reference folder.")
    return pd.read_csv(path, dtype={"charlson": str})


@functools.cache
def _owned(name: str, package: str, file: str = "") -> pd.DataFrame:
    try:
        return _through_r("package", package, name, "")
    except DataUnavailableError:
        return reference(f"data/{file or name}", f"the R package {package}, or ")


def _dummies(table: pd.DataFrame, **levels: tuple[str, object]) -> pd.DataFrame:
    """Both sides get the same 0/1 columns, so their terms have the same names."""
    return table.assign(**{name: (table[column] == level) * 1 for name, (column, level) in levels.items()})


def colon() -> Tables:
    """Recurrence in years, with constructed weights, entry times, visits and background hazards."""
    d = _dummies(datasets.load_colon(), lev=("rx", "Lev"), lev5fu=("rx", "Lev+5FU"))
    years, visit = d.time / 365.25, np.ceil(d.time / 365.25 * 2) / 2
    d = d.assign(
        years=years,
        decades=(d.age - 60) / 10,
        w=d.id % 3 + 1,
        site=d.id % 40,
        entry=years * (d.id % 5) / 10,
        lower=years.where(d.status == 0, (visit - 0.5).where(visit > 0.5)),
        upper=visit.where(d.status == 1),
        background=0.01 * np.exp(0.08 * (d.age + years - 60)),
    )
    return {"d": d.drop(columns=["nodes", "differ"])}


def colon_monthly() -> Tables:
    """Times rounded up to months of 30 days, which ties most of the events."""
    d = colon()["d"]
    return {"d": d.assign(start=0, month=np.ceil(d.time / 30), entry_month=d.time * (d.id % 5) // 300)}


def colon_graded() -> Tables:
    d = datasets.load_colon().dropna(subset="differ").drop(columns="nodes")
    return {"d": d.assign(years=d.time / 365.25, grade=pd.Categorical(d.differ.astype(int), ordered=True))}


def rhdnase() -> Tables:
    return {"d": datasets.load_rhdnase(gaps=True)}


def rhdnase_first() -> Tables:
    return {"d": rhdnase()["d"].query("enum == 1")}


def pbcseq() -> Tables:
    visits = datasets.load_pbcseq()
    visits = visits.assign(t=visits.day / 365.25, y=np.log(visits.bili), years=visits.futime / 365.25)
    subjects = visits.drop_duplicates("id").assign(dead=lambda d: (d.status == 2) * 1)
    return {"d": subjects[["id", "years", "dead", "trt"]], "visits": visits[["id", "t", "y", "trt"]]}


def e1684() -> Tables:
    return {"d": _owned("e1684", "smcure").dropna()}


def bmt() -> Tables:
    return {"d": _owned("bmt", "smcure")}


def readmission() -> Tables:
    d = _dummies(
        _owned("readmission", "frailtypack"),
        treated=("chemo", "Treated"),
        female=("sex", "Female"),
        dukesC=("dukes", "C"),
        dukesD=("dukes", "D"),
        charlson12=("charlson", "1-2"),
        charlson3=("charlson", "3"),
    )
    return {"d": d.select_dtypes("number")}


def readmission_years() -> Tables:
    d = readmission()["d"]
    return {"d": d.assign(years=d.time / 365.25, start=d["t.start"] / 365.25, stop=d["t.stop"] / 365.25)}


def readmission_first() -> Tables:
    return {"d": readmission()["d"].query("enum == 1")}


def readmission_first_stable() -> Tables:
    """The longest gap is an event, which leaves nobody surely cured. Here it is censored."""
    d = readmission_first()["d"]
    return {"d": d.assign(event=d.event.where(d.time != 2175, 0))}


def heart() -> Tables:
    return {"d": _owned("heart", "survival").astype(float)}


def cgd() -> Tables:
    d = _owned("cgd", "survival")
    return {"d": d[["id", "tstart", "tstop", "status", "age"]].assign(treat=d.treat.isin([1, "rIFN-g"]) * 1)}


def kidney() -> Tables:
    d = _owned("kidney", "survival")
    female = d.sex - 1 if "sex" in d else d.female
    d = d[["id", "time", "status", "age"]]
    return {"d": d.assign(female=female, months=d.time / 30, decades=(d.age - 45) / 10)}


def changing_covariates() -> Tables:
    return {"d": reference("data/penphcure_sim").rename(columns=lambda name: name.replace(".", ""))}


def truncated() -> Tables:
    return {"d": reference("data/cureph_sim")}


def bc(variant: str = "") -> Tables:
    d = reference(f"data/bc_{variant}") if variant else _owned("bc", "flexsurv")
    return {"d": _dummies(d, medium=("group", "Medium"), poor=("group", "Poor"))}


def aids() -> Tables:
    visits = _owned("aids", "joineR").rename(columns={"patient": "id", "Time": "time"})
    visits = _dummies(visits, ddI=("drug", "ddI")).assign(tx=lambda v: v.obstime * v.ddI)
    subjects = visits.drop_duplicates("id")[["id", "time", "death", "ddI"]]
    return {"d": subjects, "visits": visits[["id", "CD4", "obstime", "tx"]]}


def colorectal() -> Tables:
    levels = {
        "combined": ("treatment", "C"),
        "age60": ("age", "60-69 years"),
        "age70": ("age", ">69 years"),
        "who1": ("who.PS", 1),
        "who2": ("who.PS", 2),
        "resected": ("prev.resection", "Yes"),
    }
    d = _dummies(_owned("colorectal", "frailtypack"), **levels)
    visits = _dummies(_owned("colorectalLongi", "frailtypack", "colorectal_longi"), **levels)
    visits = visits.assign(size=visits["tumor.size"], year_combined=visits.year * visits.combined)
    d = d.loc[d["new.lesions"] == 0, ["id", "time1", "state", *levels]]
    return {"d": d, "visits": visits[["id", "size", "year", "year_combined", *levels]]}


def mgus2() -> Tables:
    """With constructed dates, and the US table's rate at each exit."""
    d = reference("data/mgus2_lifetable")
    return {"d": d.assign(late=(d.dx > "1985-01-01") * 1)}


def registry(stage: str = "") -> Tables:
    """cuRe's colonDC, with the Danish rate at each exit as cuRe finds it, which rounds the age."""
    d = _dummies(reference("data/colonDC"), female=("sex", "female"))
    d = d.assign(age10=(d.age - 70) / 10, late=(d.dx >= "1985-01-01") * 1)
    return {"d": d[d.stage == stage] if stage else d}


def danish_table() -> LifeTable:
    """cuRe's survexp.dk, whose ages are in years of 365.241 days."""
    rates = reference("data/survexp_dk")
    return LifeTable(rates, sex="sex", year="year", rate="hazard_per_day", per="day", days_per_year=365.241)
