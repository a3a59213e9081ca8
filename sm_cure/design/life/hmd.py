"""The text layout of the Human Mortality Database."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from sm_cure.exceptions import listing

File: TypeAlias = str | os.PathLike[str] | IO[str]


def _read(file: File) -> pd.DataFrame:
    """The columns under the title, with the first number of a band such as 1-4 or 110+ as its age or year."""
    content = Path(file).read_text("latin-1") if isinstance(file, str | os.PathLike) else file.read()
    lines = content.splitlines()
    header = [at for at, line in enumerate(lines) if line.split()[:2] == ["Year", "Age"]]
    if not header:
        raise ValueError("This is no Human Mortality Database file: no line starts with 'Year' and 'Age'.")
    if "cohort" in " ".join(lines[: header[0]]).lower():
        raise ValueError("This file's years are those of birth. Use the period file, by calendar year.")
    frame = pd.read_csv(io.StringIO("\n".join(lines[header[0] :])), sep=r"\s+", na_values=".")
    for name in ("Year", "Age"):
        frame[name.lower()] = frame.pop(name).astype(str).str.extract(r"^(\d+)")[0].astype(int)
    return frame


def _carried_to_the_oldest(frame: pd.DataFrame) -> pd.DataFrame:
    """At the oldest ages there may be no deaths, or nobody alive. There, the last positive rate goes on."""
    frame = frame.sort_values(["sex", "year", "age"], ignore_index=True)
    positive = frame["rate"].where(frame["rate"] > 0).groupby([frame["sex"], frame["year"]])
    return frame.assign(rate=frame["rate"].where(positive.bfill().notna(), positive.ffill()))


def death_rates(file: File) -> pd.DataFrame:
    """A long table of `age`, `year`, `sex` and `rate`, from a file such as Mx_1x1.txt."""
    frame = _read(file)
    if not {"Female", "Male"} <= set(frame):
        raise ValueError(
            f"The file has the columns {listing(frame.columns)}, not Female and Male. Pass the life tables of each "
            "sex as female= and male=."
        )
    frame = frame.rename(columns=str.lower).melt(["year", "age"], ["female", "male"], "sex", "rate")
    return _carried_to_the_oldest(frame)


def life_tables(files: dict[str, File]) -> pd.DataFrame:
    """The same from each sex's file, such as fltper_1x1.txt."""
    parts = []
    for sex, file in files.items():
        frame = _read(file)
        if "mx" not in frame:
            raise ValueError(f"The file for {sex}= has no column mx, so it is no life table.")
        parts.append(frame[["year", "age"]].assign(sex=sex, rate=frame["mx"]))
    return _carried_to_the_oldest(pd.concat(parts))
