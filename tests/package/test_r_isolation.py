"""sm_cure.r neither sees nor changes the caller's R."""

import os
import subprocess
import sys

import pytest
from test_r_bridge import needs

from sm_cure.r import _session

# Each line would change or stop a fit that ran in the same R.
HABITS = """
tail <- function(x, n) x[1]
Surv <- coxph <- function(...) stop("masked")
d <- w <- shift <- "taken"
coef.coxph <- function(object, ...) 0
registerS3method("tail", "numeric", function(...) stop("registered"), asNamespace("utils"))
attach(list(offset = function(x) 0 * x), name = "habits", warn.conflicts = FALSE)
options(contrasts = c("contr.sum", "contr.sum"), na.action = function(...) stop("na"), OutDec = ",")
options(digits = 3, warn = 2)
set.seed(5)
"""
SCRIPT = """
import sys
import numpy as np
from rpy2 import robjects
from rpy2.robjects import numpy2ri
from sm_cure import CurePromotionTime, simulate
from sm_cure.r import _session, compare

assert robjects.r("exists('coef.coxph') && exists('saved') && getOption('warn') == 2")[0]
robjects.r(".libPaths(c('later', .libPaths()))")
state = "list(ls(all.names = TRUE), search(), sort(loadedNamespaces()), options(), .Random.seed, .libPaths())"
before = robjects.r(state)

fit = CurePromotionTime.from_formula("Surv(time, event) ~ x + offset(trt)", simulate.mixture(100, seed=0)).fit()
with (robjects.default_converter + numpy2ri.converter).context():
    table = compare(fit, "survival")
np.testing.assert_allclose(table.r_estimate, [*fit.params, fit.llf], atol=1e-6)
assert robjects.r["identical"](before, robjects.r(state))[0]
assert _session.run("c(exists('saved'), 'package:splines' %in% search())")[0] == [False, False]
assert _session.run("basename(.libPaths()[1:2])")[0] == ["later", "from profile"]

# With no R of the caller's, the libraries still come from the profile.
_session._callers_libraries = list
assert _session.run("basename(.libPaths()[1])")[0] == "from profile"
"""


@pytest.mark.slow
def test_a_session_full_of_habits_is_neither_seen_nor_changed(tmp_path):
    needs("survival")
    for library in ("from profile", "later"):
        (tmp_path / library).mkdir()
    _session.run("saved <- 1; save(saved, file = file); TRUE", file=str(tmp_path / ".RData"))
    (tmp_path / ".Rprofile").write_text(f"library(stats)\n.libPaths('from profile')\n{HABITS}")
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "R_PROFILE_USER": str(tmp_path / ".Rprofile"),
        "R_DEFAULT_PACKAGES": "utils,stats,methods,splines",
    }
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_one_request_leaves_nothing_for_the_next():
    needs("survival")
    first = _session.run("left <<- 1; runif(1)", ["survival"])[0]
    assert _session.run("c(exists('left'), exists('coxph'))")[0] == [False, False]
    assert _session.run("runif(1)")[0] == first


def test_an_r_that_ends_is_reported_and_replaced():
    needs("survival")
    with pytest.raises(ValueError, match="R stopped: its process ended"):
        _session.run("quit('no')")
    assert _session.run("1 + 1")[0] == 2
