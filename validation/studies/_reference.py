"""Data and exact results that do not ship with the project."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd

from sm_cure import datasets
from validation.report import REFERENCE, Unavailable


def _file(name: str) -> Path:
    if not (REFERENCE / name).is_file():
        raise Unavailable(f"The reference file {name} is not here.")
    return REFERENCE / name


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(_file(f"{name}.csv"))


def expected(case: str) -> dict[str, Any]:
    return json.loads(_file("simulated/expected.json").read_text(encoding="utf-8"))[case]


def readmission() -> pd.DataFrame:
    """From the reference folder, or else from R's frailtypack."""
    path = REFERENCE / "data" / "readmission.csv"
    try:
        return datasets.load_readmission(path if path.is_file() else None)
    except FileNotFoundError as error:
        raise Unavailable(str(error)) from error
