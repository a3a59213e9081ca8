"""EM-REML against the paper's equations, written with dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from variants import GAPS, mixture, quietly, recurrent

from sm_cure.estimation.reml import iterate


class Dense:
    """Section 2.3 of Tawiah et al. at a fit's estimates, for (1 | inst) and (1 | id) in the incidence,
    and (1 + trt | inst) and ar1(enum | id) in the latency."""

    def __init__(self, fit, data):
        effects, v = fit.random_effects.estimate, fit.variance_components.estimate
        self.event, gap, trt = data.event.to_numpy(), data.gap.to_numpy(), data.trt.to_numpy()[:, None]
        inst, patient = (pd.get_dummies(data[name]).to_numpy(float) for name in ("inst", "id"))
        self.W, self.X = (
            np.hstack([np.ones_like(trt), trt, inst, patient]),
            np.hstack([trt, inst, inst * trt, np.eye(len(data))]),
        )
        self.v, self.V = effects["incidence"].to_numpy(), effects["latency"].to_numpy()
        self.chance = special.expit(self.W @ np.append(fit.params.iloc[:2], self.v))
        self.risk = np.exp(self.X @ np.append(fit.params.iloc[2], self.V))
        table = fit.baseline
        self.followed, self.jumps = gap[:, None] >= table.time.to_numpy(), table.jump.to_numpy()
        self.counts, last = (
            (gap[self.event == 1, None] == table.time.to_numpy()).sum(axis=0),
            table.time.max(),
        )
        self.hazard = self.followed @ self.jumps * self.risk
        waiting = np.exp(-self.hazard * np.maximum(gap / last, 1)) * (
            (gap <= last) | (fit.model.internals.specification.tail == "exponential")
        )
        self.g = np.where(self.event, 1, self.chance * waiting / (1 - self.chance + self.chance * waiting))
        lag, same = abs(data.enum.to_numpy()[:, None] - data.enum.to_numpy()), patient @ patient.T
        sites, patients = np.eye(inst.shape[1]), np.eye(patient.shape[1])
        self.first = lambda p: linalg.block_diag(p[0] * sites, p[1] * patients)
        self.second = lambda p: linalg.block_diag(
            np.kron([[p[2], p[4]], [p[4], p[3]]], sites), p[5] * p[6] ** lag * same
        )
        self.names = [name for name in v.index if not name.endswith(("correlation", "innovation_variance"))]
        self.psi = v[self.names].to_numpy()

    def information(self, missing):
        """In (alpha, v, beta, V, log jumps), for the complete data or less Louis's missing information."""
        exposure = self.followed * self.jumps * self.risk[:, None]
        latency = np.block([
            [self.X.T * (self.g * self.hazard) @ self.X, self.X.T * self.g @ exposure],
            [exposure.T * self.g @ self.X, np.diag(self.g @ exposure)],
        ])  # fmt: skip
        total = linalg.block_diag(self.W.T * (self.chance * (1 - self.chance)) @ self.W, latency)
        self.prior = linalg.block_diag(self.first(self.psi), self.second(self.psi))
        self.random = np.r_[2 : self.W.shape[1], self.W.shape[1] + 1 : self.W.shape[1] + self.X.shape[1]]
        total[np.ix_(self.random, self.random)] += np.linalg.inv(self.prior)
        lever = np.hstack([self.W, -self.hazard[:, None] * self.X, -exposure])
        return total - missing * lever.T * (self.g * (1 - self.g)) @ lever


@pytest.fixture(scope="module", params=["zero", "exponential"])
def case(request):
    wide = {
        "institution_cure": {"Intercept": 0.8},
        "institution_latency": {"Intercept": 0.6, "trt": 0.6},
        "ar1_variance": 1.0,
    }
    data = recurrent(160, 1, institutions=8, **wide)
    formula = GAPS + " + (1 + trt | inst) + ar1(enum | id)"
    model = mixture(formula, data, cure="~ trt + (1 | inst) + (1 | id)", tail=request.param)
    return quietly(model.fit, tol=1e-12, trace="exact"), data


@pytest.mark.slow
def test_the_estimating_equations_and_standard_errors(case):
    fit, data = case
    d = Dense(fit, data)
    assert np.allclose(d.jumps, d.counts / (d.g * d.risk @ d.followed), rtol=1e-5)
    assert np.allclose(
        d.W.T @ (d.g - d.chance), np.append([0, 0], np.linalg.solve(d.first(d.psi), d.v)), atol=1e-4
    )
    assert np.allclose(
        d.X.T @ (d.event - d.g * d.hazard), np.append(0, np.linalg.solve(d.second(d.psi), d.V)), atol=1e-4
    )
    spread = np.linalg.inv(d.information(0))[np.ix_(d.random, d.random)]
    precision, effects = np.linalg.inv(d.prior), np.append(d.v, d.V)
    projection = precision - precision @ spread @ precision
    slopes = [
        linalg.block_diag(d.first(d.psi + h) - d.first(d.psi - h), d.second(d.psi + h) - d.second(d.psi - h))
        / 2e-6
        for h in 1e-6 * np.eye(7)
    ]
    score = [
        effects @ precision @ slope @ precision @ effects - np.sum(projection * slope) for slope in slopes
    ]
    assert np.allclose(score, 0, atol=1e-3)
    turned = [projection @ slope for slope in slopes]
    reml = np.linalg.inv([[np.sum(a * b.T) / 2 for a in turned] for b in turned])
    assert np.allclose(fit.variance_components.std_err[d.names], np.sqrt(np.diag(reml)), rtol=1e-3)
    louis = np.linalg.inv(d.information(1))
    assert np.allclose(fit.bse.iloc[:3], np.sqrt(np.diag(louis))[[0, 1, d.W.shape[1]]], rtol=1e-4)
    assert np.allclose(fit.random_effects.std_err, np.sqrt(np.diag(louis))[d.random], rtol=1e-4)
    beta, slope = d.W.shape[1], d.W.shape[1] + 9 + np.arange(8)
    own = fit.get_random_effects(add_fixed=True).std_err.xs(("latency", "inst")).xs("trt")
    assert np.allclose(own**2, louis[beta, beta] + louis[slope, slope] + 2 * louis[beta, slope], rtol=1e-4)
    count = len(d.jumps)
    totals = np.tril(np.ones((count, count))) * d.jumps
    assert np.allclose(
        fit.baseline.std_err**2, np.diag(totals @ louis[-count:, -count:] @ totals.T), rtol=1e-3
    )


@pytest.mark.slow
def test_the_approximate_trace_is_close_to_the_exact_one(case):
    exact = case[0]
    rough = quietly(exact.model.fit, trace="approximate")
    assert len(exact.baseline) > 150
    assert 0 < (abs(rough.params - exact.params) / exact.bse).max() < 0.005


def test_the_plain_iteration_has_the_same_fixed_point():
    model = mixture(GAPS + " + (1 | id)", recurrent(40, frailty_variance=2.0), cure="~ 1")
    fast, plain = (quietly(model.fit, method="reml", accelerate=accelerate) for accelerate in (True, False))
    assert (
        fast.converged
        and plain.converged
        and fast.mle_retvals["iterations"] * 3 < plain.mle_retvals["iterations"]
    )
    assert np.allclose(fast.params, plain.params, atol=1e-4)


def test_the_papers_update_leaves_the_converged_variances_in_place(case):
    """Equations 13, 15 and 17."""
    state = pickle.loads(pickle.dumps(case[0])).internals.reml.state
    converged = state.psi
    iterate._plain_step(state)
    assert np.allclose(state.psi, converged, atol=1e-6)
    state.set_variances(converged * 0.8)
    iterate._plain_step(state)
    assert (abs(state.psi - converged) < 0.2 * abs(converged)).sum() >= 6
