"""The loaders give the published data, and explain what they cannot load."""

import shutil
import subprocess
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from sm_cure import datasets

needs_r = pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")

READMISSION = """\
"","id","enum","t.start","t.stop","time","event","chemo","sex","dukes","charlson","death"
"1",901,1,0,10,10,1,"Treated","Female","D","3",0
"2",901,2,10,35,25,0,"Treated","Female","D","0",1
"""
LEVELS = {
    "chemo": ["NonTreated", "Treated"],
    "sex": ["Male", "Female"],
    "dukes": ["A-B", "C", "D"],
    "charlson": ["0", "1-2", "3"],
}


@pytest.fixture
def csv(tmp_path):
    path = tmp_path / "readmission.csv"
    path.write_text(READMISSION)
    return path


def run_r(code, *arguments):
    command = ["Rscript", "-e", f"a <- commandArgs(TRUE); {code}", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def test_colon_endpoints():
    recurrence, death, both = (datasets.load_colon(name) for name in ("recurrence", "death", "both"))
    assert (len(recurrence), len(death), len(both)) == (929, 929, 1858)
    assert (recurrence["status"].sum(), death["status"].sum()) == (468, 452)
    assert (recurrence["time"] <= death["time"]).all()
    assert list(recurrence["rx"].value_counts(sort=False).items()) == [
        ("Obs", 315),
        ("Lev", 310),
        ("Lev+5FU", 304),
    ]
    assert recurrence[["nodes", "differ"]].isna().sum().tolist() == [18, 23]
    pd.testing.assert_frame_equal(datasets.load_colon(), recurrence)


def test_rhdnase_gaps_by_hand():
    raw, gaps = datasets.load_rhdnase(), datasets.load_rhdnase(gaps=True)
    assert (len(raw), raw["id"].nunique(), len(gaps), gaps["id"].nunique()) == (767, 647, 956, 645)

    def of(patient):
        return gaps.loc[gaps["id"] == patient, ["enum", "tstart", "tstop", "infect"]].to_numpy().tolist()

    assert of(1) == [[1, 0, 168, 0]]
    assert of(3) == [[1, 0, 65, 1], [2, 81, 168, 0]]  # antibiotics until day 75, then six days off risk
    assert of(173)[0][:2] == [1, 13]  # on antibiotics from before entry until day 7
    assert of(212) == [[1, 0, 41, 1]]  # infected on the last day
    assert of(541) == []  # never at risk


@needs_r
def test_rhdnase_gaps_fit_as_in_r():
    code = (
        "library(survival); f <- rhDNase[!duplicated(rhDNase$id), ]; "
        "d <- tmerge(f, f, id = id, tstop = as.numeric(end.dt - entry.dt)); "
        "back <- with(rhDNase, pmin(ivstop + 6, end.dt - entry.dt)); "
        "d <- tmerge(d, rhDNase, id = id, infect = event(ivstart), off = event(back)); "
        "d <- d[d$infect == 1 | d$off == 0, ]; "
        "cat(coef(coxph(Surv(tstop - tstart, infect) ~ trt + fev, d, ties = 'breslow')))"
    )
    gaps = datasets.load_rhdnase(gaps=True)
    ours = PHReg(gaps["gap"], gaps[["trt", "fev"]], gaps["infect"]).fit().params
    np.testing.assert_allclose(ours, np.array(run_r(code).split(), dtype=float), rtol=1e-5)


def test_pbcseq():
    visits = datasets.load_pbcseq()
    patients = visits.drop_duplicates("id")
    assert (visits.shape, len(patients), patients["trt"].sum()) == ((1945, 19), 312, 158)
    assert list(visits["sex"].cat.categories) == ["m", "f"]
    assert (visits["day"] <= visits["futime"]).all()


def test_credit_and_licence_ship_with_the_data():
    folder = resources.files("sm_cure.datasets") / "data"
    credits = (folder / "CREDITS.md").read_text(encoding="utf-8")
    assert all(file.name in credits for file in folder.iterdir() if file.name.endswith(".csv"))
    assert "LIBRARY GENERAL PUBLIC LICENSE" in (folder / "LICENSE").read_text(encoding="utf-8")


def test_a_csv_gets_r_reference_levels(csv):
    data = datasets.load_readmission(csv)
    assert {name: list(data[name].cat.categories) for name in LEVELS} == LEVELS
    assert data["charlson"].tolist() == ["3", "0"]
    assert data.columns[0] == "id"


@needs_r
def test_an_rda_equals_its_csv_whatever_its_name(csv, tmp_path):
    run_r(
        "readmission <- read.csv(a[1], stringsAsFactors = TRUE); save(readmission, file = a[2])",
        csv,
        tmp_path / "a",
    )
    rda = (tmp_path / "a").rename(tmp_path / "Zoë's data (v2).RData")
    pd.testing.assert_frame_equal(datasets.load_readmission(rda), datasets.load_readmission(csv))
    with pytest.raises(datasets.DataUnavailableError, match="no data frame called e1684"):
        datasets.load_e1684(rda)


@needs_r
def test_the_installed_package_is_the_default(csv, tmp_path, monkeypatch):
    package = tmp_path / "library" / "frailtypack"
    (package / "data").mkdir(parents=True)
    (package / "DESCRIPTION").write_text("Package: frailtypack\nVersion: 0.1\n")
    run_r(
        "readmission <- read.csv(a[1]); save(readmission, file = a[2])", csv, package / "data/readmission.rda"
    )
    monkeypatch.setenv("R_LIBS", str(package.parent))
    pd.testing.assert_frame_equal(datasets.load_readmission(), datasets.load_readmission(csv))


@pytest.mark.parametrize(
    ("load", "package"), [(datasets.load_readmission, "frailtypack"), (datasets.load_e1684, "smcure")]
)
def test_absent_data_say_how_to_get_them(load, package, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ValueError, match=rf'Rscript is not on the PATH.*install.packages\("{package}"\)'):
        load()
    with pytest.raises(FileNotFoundError, match="There is no file"):
        load(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (READMISSION.replace("dukes", "stage"), "lacks the columns dukes"),
        (READMISSION.replace("Female", "F"), "'sex' in .* holds F, but its levels are Male, Female"),
        (READMISSION.replace(",35,", ",late,"), "'t.stop' in .* must hold numbers"),
        ("", "cannot be read as CSV"),
    ],
)
def test_the_wrong_file_is_refused(text, message, csv):
    csv.write_text(text)
    with pytest.raises(ValueError, match=message):
        datasets.load_readmission(csv)


def test_bad_arguments():
    with pytest.raises(ValueError, match="Did you mean 'death'"):
        datasets.load_colon("Death")
    with pytest.raises(ValueError, match="gaps must be True or False"):
        datasets.load_rhdnase("raw")
    with pytest.raises(ValueError, match="path must be the name of a file"):
        datasets.load_e1684(3)
