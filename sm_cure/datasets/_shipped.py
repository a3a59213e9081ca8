"""The data sets that ship with the package."""

from __future__ import annotations

from importlib import resources

import pandas as pd

from sm_cure.design.life.table import LifeTable
from sm_cure.exceptions import choose

_DAYS_OFF_RISK = 6


def _read(name: str) -> pd.DataFrame:
    with (resources.files("sm_cure.datasets") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_colon(endpoint: str = "recurrence") -> pd.DataFrame:
    """Load a trial of adjuvant chemotherapy in 929 patients with colon cancer.

    Parameters
    ----------
    endpoint : {"recurrence", "death", "both"}
        The event that ``time`` and ``status`` describe. "both" gives two rows for each patient.

    Returns
    -------
    DataFrame
        The columns of R's ``survival::colon``:

        - ``id``, ``study`` (always 1), ``etype`` (1 recurrence, 2 death)
        - ``time`` in days, ``status`` (1 for an event)
        - ``rx``: Obs (the reference), Lev or Lev+5FU
        - ``sex`` (1 for male), ``age`` in years
        - ``obstruct``, ``perfor``, ``adhere``: 1 if the tumour blocked the colon, perforated it,
          or adhered to nearby organs
        - ``nodes``: positive lymph nodes, with missing values; ``node4``: 1 for more than four
        - ``differ``: differentiation from 1 (good) to 3 (poor), with missing values
        - ``extent``: local spread from 1 (submucosa) to 4 (contiguous structures)
        - ``surg``: 1 for a long wait between surgery and registration

    References
    ----------
    Laurie et al. (1989), Journal of Clinical Oncology 7, 1447-1456.
    """
    choose("endpoint", endpoint, ("recurrence", "death", "both"))
    data = _read("colon")
    data["rx"] = pd.Categorical(data["rx"], ["Obs", "Lev", "Lev+5FU"])
    if endpoint == "both":
        return data
    return data[data["etype"] == (1 if endpoint == "recurrence" else 2)].reset_index(drop=True)


def load_rhdnase(gaps: bool = False) -> pd.DataFrame:
    """Load a trial of rhDNase against lung infections in 647 patients with cystic fibrosis.

    Parameters
    ----------
    gaps : bool
        Return the 956 gaps between infections instead of the 767 raw rows.

    Returns
    -------
    DataFrame
        ``id``, ``inst`` (institution), ``trt`` (1 for rhDNase) and ``fev`` (lung function at
        entry). Raw rows add the dates ``entry.dt`` and ``end.dt``, and ``ivstart`` and ``ivstop``,
        the days on which a course of antibiotics began and ended (missing if there was none).
        Gaps add ``enum`` (from 1), ``tstart``, ``tstop`` and ``gap`` in days, and ``infect``.

    Notes
    -----
    A patient is off risk during a course of antibiotics and for six days after it. An infection
    that began before entry is not an event. Two patients were never at risk, so the gaps cover 645.

    References
    ----------
    Therneau and Hamilton (1997), Statistics in Medicine 16, 2029-2047.
    """
    if gaps not in (True, False):
        raise ValueError(f"gaps must be True or False, not {gaps!r}.")
    data = _read("rhdnase")
    for name in ("entry.dt", "end.dt"):
        data[name] = pd.to_datetime(data[name])
    return _rhdnase_gaps(data) if gaps else data


def _rhdnase_gaps(raw: pd.DataFrame) -> pd.DataFrame:
    raw = raw.sort_values(["id", "ivstart"])
    back_at_risk = (raw["ivstop"] + _DAYS_OFF_RISK).fillna(0)
    infections = raw.assign(
        tstart=back_at_risk.groupby(raw["id"]).shift(fill_value=0), tstop=raw["ivstart"], infect=1
    )
    endings = raw.assign(tstart=back_at_risk, tstop=(raw["end.dt"] - raw["entry.dt"]).dt.days, infect=0)
    rows = pd.concat([infections, endings.drop_duplicates("id", keep="last")])
    rows = rows[rows["tstop"] > rows["tstart"]].sort_values(["id", "tstart"], ignore_index=True)
    rows = rows.astype({"tstart": "int64", "tstop": "int64"})
    rows = rows.assign(enum=rows.groupby("id").cumcount() + 1, gap=rows["tstop"] - rows["tstart"])
    return rows[["id", "inst", "trt", "fev", "enum", "tstart", "tstop", "gap", "infect"]].copy()


def load_pbcseq() -> pd.DataFrame:
    """Load 1,945 visits of the 312 patients in the Mayo Clinic's primary biliary cirrhosis trial.

    Returns
    -------
    DataFrame
        The columns of R's ``survival::pbcseq``. Constant within a patient:

        - ``id``, ``age`` in years, ``sex`` (m, the reference, or f)
        - ``futime``: days of follow-up; ``status``: 0 censored, 1 transplanted, 2 dead
        - ``trt``: 1 for D-penicillamine, 0 for placebo

        Measured on the visit's ``day``, some with missing values: ``ascites``, ``hepato``,
        ``spiders``, ``edema``, ``bili``, ``chol``, ``albumin``, ``alk.phos``, ``ast``,
        ``platelet``, ``protime`` and ``stage``.

    References
    ----------
    Murtaugh et al. (1994), Hepatology 20, 126-134.
    """
    data = _read("pbcseq")
    data["sex"] = pd.Categorical(data["sex"], ["m", "f"])
    return data


def load_us_life_table() -> LifeTable:
    """Load the death rates of the United States, for ages 0 to 109 and the years 1940 to 2014.

    Returns
    -------
    LifeTable
        R's ``survival::survexp.us``. Its sexes are "female" and "male". As in R, a patient moves to the next
        year's rates on their birthday.
    """
    return LifeTable(
        _read("survexp_us"), sex="sex", year="year", rate="hazard", per="day", year_changes="birthday"
    )
