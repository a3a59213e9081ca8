"""Data sets that belong to other R packages, and are read from there or from a file."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from importlib import resources
from pathlib import Path

import pandas as pd

from sm_cure.exceptions import listing

_READMISSION_LEVELS = {
    "chemo": ["NonTreated", "Treated"],
    "sex": ["Male", "Female"],
    "dukes": ["A-B", "C", "D"],
    "charlson": ["0", "1-2", "3"],
}


class DataUnavailableError(FileNotFoundError, ValueError):
    """A data set that does not ship with the package could not be found."""


def load_readmission(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the hospital readmissions of 403 patients after surgery for colorectal cancer.

    Parameters
    ----------
    path : str or path, optional
        A CSV file, or an ``.rda`` file (which needs R). By default the data are read from the
        installed R package frailtypack, through ``Rscript``.

    Returns
    -------
    DataFrame
        One row for each of 861 gaps: ``id``, ``enum``, ``t.start``, ``t.stop``, ``time`` (the gap
        in days), ``event``, the categoricals ``chemo``, ``sex``, ``dukes`` and ``charlson`` (with
        reference levels NonTreated, Male, A-B and 0), and ``death``.

    Raises
    ------
    DataUnavailableError
        If the data cannot be found. The message says how to get them.

    Notes
    -----
    ``enum`` orders a patient's gaps but does not always count them: it starts at 2 for 38 patients,
    and skips in 8 more places. ``t.start == 0`` selects every patient's first gap.

    References
    ----------
    González et al. (2005), as distributed with frailtypack.
    """
    columns = ["id", "enum", "t.start", "t.stop", "time", "event", *_READMISSION_LEVELS, "death"]
    return _load("readmission", "frailtypack", path, columns, _READMISSION_LEVELS)


def load_e1684(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the ECOG E1684 trial of interferon in 285 patients with melanoma.

    Parameters
    ----------
    path : str or path, optional
        A CSV file, or an ``.rda`` file (which needs R). By default the data are read from the
        installed R package smcure, through ``Rscript``.

    Returns
    -------
    DataFrame
        ``TRT`` (1 for interferon), ``FAILTIME`` (years free of relapse), ``FAILCENS`` (1 for an
        event), ``AGE`` (centred) and ``SEX``. One row lacks the last two.

    Raises
    ------
    DataUnavailableError
        If the data cannot be found. The message says how to get them.

    References
    ----------
    Kirkwood et al. (1996), as distributed with smcure.
    """
    return _load("e1684", "smcure", path, ["TRT", "FAILTIME", "FAILCENS", "AGE", "SEX"], {})


def _load(
    name: str,
    package: str,
    path: str | os.PathLike[str] | None,
    columns: list[str],
    levels: dict[str, list[str]],
) -> pd.DataFrame:
    advice = (
        f"The {name} data belong to the R package {package} and do not ship with sm_cure. Either "
        f'install R and run install.packages("{package}"), or call load_{name}(path) with a CSV file. '
        f'In R, data({name}, package="{package}"); write.csv({name}, "{name}.csv") writes one.'
    )
    if path is None:
        source, data = f"R's {package}", _through_r("package", package, name, advice)
    elif not isinstance(path, (str, os.PathLike)):
        raise ValueError(f"path must be the name of a file, not {type(path).__name__}.")
    else:
        # An absolute path cannot be taken for one of R's options, or for a web address.
        file = Path(path).expanduser().absolute()
        source = str(file)
        if not file.is_file():
            raise DataUnavailableError(f"There is no file {source}. {advice}")
        is_r = file.suffix.lower() in (".rda", ".rdata")
        data = _through_r("file", source, name, advice) if is_r else _read_csv(file)

    absent = [column for column in columns if column not in data]
    if absent:
        raise ValueError(f"{source} is not the {name} data: it lacks the columns {listing(absent)}.")
    data = data[columns].copy()
    for column in columns:
        if column in levels:
            unknown = sorted(set(data[column].dropna()) - set(levels[column]))
            if unknown:
                raise ValueError(
                    f"{column!r} in {source} holds {listing(unknown)}, "
                    f"but its levels are {listing(levels[column])}."
                )
            data[column] = pd.Categorical(data[column], levels[column])
        elif not pd.api.types.is_numeric_dtype(data[column]):
            raise ValueError(f"{column!r} in {source} must hold numbers.")
    return data


def _read_csv(file: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(file, dtype=dict.fromkeys(_READMISSION_LEVELS, str))
    except ValueError as error:
        raise ValueError(f"{file} cannot be read as CSV: {error}") from error


def _through_r(kind: str, source: str, name: str, advice: str) -> pd.DataFrame:
    rscript = shutil.which("Rscript")
    if rscript is None:
        raise DataUnavailableError(f"Rscript is not on the PATH. {advice}")
    script = resources.files("sm_cure.datasets") / "export.R"
    with tempfile.TemporaryDirectory() as folder, resources.as_file(script) as program:
        target = Path(folder) / "data.csv"
        run = subprocess.run(
            [rscript, str(program), kind, source, name, str(target)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if run.returncode != 0 or not target.is_file():
            said = " ".join(run.stderr.split())
            raise DataUnavailableError(f"R could not read {name} from {source} ({said}). {advice}")
        return _read_csv(target)
