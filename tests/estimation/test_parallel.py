"""The bootstrap, and the same numbers serially, on all cores and on Dask."""

import itertools
import json
import os
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from variants import MODELS, SURV, fitted, gappy, mixture, plain, promotion, quietly

import sm_cure
from sm_cure import ConvergenceWarning, simulate, workers


def test_the_bootstrap_agrees_with_the_observed_information():
    fit = mixture(SURV, plain(500), weights="w").fit()
    mean, std, draws = fit.bootstrap(150, seed=0)
    assert (
        draws.shape == (150, 5)
        and np.allclose(std, fit.bse, rtol=0.25)
        and (abs(mean - fit.params) < fit.bse / 2).all()
    )


def test_the_bootstrap_resamples_whole_clusters():
    data = plain(150).assign(id=np.arange(150))
    fit = mixture(SURV, pd.concat([data] * 9), baseline="weibull").fit(
        cov_type="cluster", cov_kwds={"groups": "id"}
    )
    once = mixture(SURV, data, baseline="weibull").fit(cov_type="HC0")
    assert np.allclose(fit.bse, once.bse) and np.allclose(fit.bootstrap(80, seed=0).bse, once.bse, rtol=0.35)


@pytest.mark.parametrize("name", ["nested", "joint changing"])
def test_a_unit_drawn_twice_counts_as_two(name):
    problem = fitted(name).internals.problem
    rows = np.tile(np.arange(len(problem.sample.outcome)), 2)
    doubled = problem.study.sample(rows, copy=np.arange(len(rows)) * 2 // len(rows))
    likelihood, point = (
        problem.resampled(doubled).likelihood(fitted(name).internals.state.levels),
        fitted(name).internals.point,
    )
    likelihood.adapt(point, 1e-3)
    assert likelihood.evaluate(point, 0).value == pytest.approx(2 * fitted(name).llf, abs=1e-4)


def test_failed_replicates_are_reported():
    data = plain().assign(rare=lambda d: 1 * d.index.isin([d.time.idxmax(), d.query("event == 1").index[0]]))
    fit = mixture(SURV, data, cure="~ rare").fit()
    with pytest.warns(ConvergenceWarning, match=r"of 20 bootstrap replicates failed.*incidence_rare"):
        result = fit.bootstrap(20, seed=0)
    assert result.n_failed and sorted([*result.draws.index, *result.failures.index]) == list(range(20))


def one_replicate(size, seed):
    return quietly(mixture(SURV, simulate.mixture(size, seed=np.random.default_rng(seed))).fit).llf


def everything(n_jobs):
    grid = quietly(
        sm_cure.sensitivity,
        sm_cure.CureMixture,
        SURV,
        gappy(),
        covariates=["x ~ 1", "trt ~ x"],
        n_jobs=n_jobs,
    )
    return np.concatenate([
        fitted("mixture cox").bootstrap(4, seed=3, n_jobs=n_jobs).draws.to_numpy().ravel(),
        sm_cure.compare_transforms(promotion(SURV, plain()), ["hazards", "odds"], n_jobs=n_jobs).table.llf,
        grid.estimates.std_err,
        workers.run(one_replicate, 100, workers.seeds(0, 3), n_jobs, "Study", False),
    ])  # fmt: skip


@pytest.mark.slow
def test_the_same_numbers_on_every_backend(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    serial = everything(None)
    assert np.array_equal(serial, everything(2))
    # In a process of its own: a client that is slow to close leaves global state, on which xarray then blocks.
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=900)
    assert done.stdout, done.stderr
    numbers, tasks = json.loads(done.stdout)
    assert np.array_equal(serial, numbers) and tasks > 0


def test_progress_is_shown_only_where_someone_watches(capsys):
    fitted("mixture cox").bootstrap(2, seed=0)
    assert capsys.readouterr().err == ""
    fitted("mixture cox").bootstrap(2, seed=0, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


def test_an_interrupt_is_not_counted_as_a_failed_replicate(monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    fit = fitted("mixture cox")
    monkeypatch.setattr("sm_cure.inference.bootstrap.estimate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.bootstrap(5)


def test_an_interrupted_fit_can_be_made_again(monkeypatch, capsys):
    calls = itertools.count()

    def interrupt_later():
        if next(calls) == 5:
            raise KeyboardInterrupt

    expected, model = fitted("frailty cox").params, MODELS["frailty cox"]()
    monkeypatch.setattr("sm_cure.integration.objective.pulse", interrupt_later)
    with pytest.raises(KeyboardInterrupt):
        model.fit(progress=True)
    assert "Newton steps" in capsys.readouterr().err
    assert quietly(model.fit).params.equals(expected)


@pytest.mark.slow
def test_importing_loads_no_optional_package():
    script = "import sys, sm_cure; print([m for m in ('matplotlib', 'rpy2', 'nutpie', 'arviz') if m in sys.modules])"
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.strip()
        == "[]"
    )


if __name__ == "__main__":
    from distributed import Client

    cluster = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**cluster) as client, joblib.parallel_config(backend="dask"):
        found = everything(None).tolist()
        executed = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        print(json.dumps([found, executed]), flush=True)
