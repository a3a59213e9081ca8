"""The compiled density against the plain code, which it must equal."""

import sys

import numpy as np
import pytest
from scipy import special
from variants import BAYES, FLEXIBLE, FURTHER, MODELS, SURV, classes, mixture, plain

from sm_cure import Spline, priors
from sm_cure.estimation.bayes.compiled.density import compile_density, record
from sm_cure.estimation.bayes.compiled.program import Program
from sm_cure.estimation.bayes.compiled.recorder import Recorder
from sm_cure.estimation.bayes.compiled.traced import Traced
from sm_cure.estimation.bayes.posterior import Posterior


@pytest.mark.parametrize(
    "build, given, prior_only",
    [
        (lambda: classes(80, n_classes=4), priors.kim_xi_chen(), False),
        (lambda: classes(80, n_classes=3), None, True),
        (lambda: classes(80, n_classes=1), None, False),
        (MODELS["classes entry"], None, False),
        (
            MODELS["mixture entry"],
            {"latency": priors.StudentT(4, 1, 2), "baseline": priors.LogNormal(0, 1)},
            False,
        ),
        (MODELS["mixture interval"], None, False),
        (MODELS["slopes"], {"random": priors.Gamma(2, 3)}, False),
        (BAYES["bayes gaps"], None, False),
        (FURTHER["gompertz"], None, False),
        (FURTHER["loglogistic"], None, False),
        (FURTHER["threshold"], None, False),
        (FLEXIBLE["shape lognormal"], None, False),
        (FLEXIBLE["shape gompertz"], {"shape": priors.Normal(0, 0.5)}, False),
        (FURTHER["no cure odds"], {"latency": priors.Normal(0, 2)}, False),
    ],
)
def test_compiled_equals_plain(build, given, prior_only):
    posterior = Posterior(build().internals.problem, given, prior_only)
    compiled, rng = record(posterior), np.random.default_rng(0)
    for spread in (0, 0.3, 1.5):
        z = rng.normal(0, spread, len(posterior.prior.layout))
        value, slope = posterior(z)
        assert compiled.value(z) == pytest.approx([value], rel=1e-11)
        assert compiled.value_and_slope(z) == pytest.approx([value, *slope], rel=1e-9, abs=1e-9)
        [units] = posterior.unit_batches(posterior.to_x(z[None]))
        assert compiled.units(z) == pytest.approx(units[:, 0], rel=1e-10)


@pytest.mark.parametrize("function", [np.exp, np.expm1, np.log, np.log1p, special.erfcx, special.log_ndtr])
def test_functions_match_numpy_over_their_whole_range(function):
    sizes = np.concatenate([np.logspace(-310, 150, 500), np.linspace(0, 30, 3001), np.linspace(30, 760, 500)])
    values, recorder = np.concatenate([sizes, -sizes, [np.inf, -np.inf, np.nan]]), Recorder()
    given = recorder.reserve(len(values)) + np.arange(len(values))
    found = Program(recorder, given, function(Traced(recorder, given)).at)(values)
    with np.errstate(all="ignore"):
        tolerance = 1e-12 if function in (special.erfcx, special.log_ndtr) else 2e-15
        np.testing.assert_allclose(found, function(values), rtol=tolerance, atol=1e-307)


def test_the_plain_code_serves_where_nothing_can_be_compiled(monkeypatch):
    def compiled(baseline):
        posterior = Posterior(mixture(SURV, plain(40), baseline=baseline).internals.problem, None, False)
        return compile_density(posterior, np.zeros(len(posterior.prior.layout)))

    assert compiled("weibull") is not None
    assert compiled("gamma") is None
    assert compiled(Spline(1)) is None  # where it is held level depends on the parameters
    monkeypatch.setitem(sys.modules, "numba", None)
    assert compiled("weibull") is None
