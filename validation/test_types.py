"""What a user's editor and type checker make of the package."""

import subprocess
import sys
from pathlib import Path

import sm_cure

SCRIPT = """\
from sm_cure import CureJoint, CureLatentClass, CureMixture, datasets

data, formula = datasets.load_colon(), "Surv(time, status) ~ rx"
fit = CureMixture.from_formula(formula, data, link="probit").fit(tol=1e-9)
reveal_type(fit)
reveal_type(fit.get_prediction(which="rmst", times=[1, 5], given=0.5))
reveal_type(CureMixture.from_formula(formula, data, baseline="weibull").fit_bayes())
reveal_type(CureLatentClass.from_formula(formula, data).fit())
reveal_type(CureJoint.from_formula(formula, data, longitudinal="y ~ (1 | id)", visits=data, time="t").fit())
CureMixture.from_formula(formula, data, link="logti")
CureMixture.from_formula(formula, data).fit(method="remel")
fit.standardize(which="survivl", times=[1])
fit.standardize(effects="populaton")
CureMixture(data["time"], data[["age"]], data["status"], baseline="weibul")
CureMixture(data["time"], data[["age"]], data["status"], baselin="weibull")
CureMixture(data["time"], data[["age"]], data["status"], baseline="weibull").fit().model.loglike(fit.params)
CureLatentClass.from_formula(formula, data, n_classes=range(1, 4)).fit_bayes().n_classes_probabilities
"""


def test_results_are_inferred_and_misspelt_options_rejected(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    flags = ["--ignore-missing-imports", "--follow-imports=silent", f"--cache-dir={tmp_path / 'cache'}"]
    command = [sys.executable, "-m", "mypy", *flags, str(tmp_path / "script.py")]
    said = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(sm_cure.__file__).parent.parent
    ).stdout
    revealed = [line.split(".")[-1].strip('"') for line in said.splitlines() if "Revealed type" in line]
    assert revealed == ["CureResults", "Prediction", "BayesResults", "LatentClassResults", "JointResults"]
    assert [int(line.split(":")[1]) for line in said.splitlines() if ": error:" in line] == [*range(10, 16)]
