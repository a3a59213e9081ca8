"""`to_arviz` goes to a netCDF file and back, under either major version of ArviZ."""

import numpy as np
import pandas as pd
import pytest
from variants import BAYES, fitted, mixture, plain, quietly

from sm_cure.estimation.bayes.nuts import extra


def through_a_file(fit, folder):
    """The posterior's names, after checking that the file holds every number."""
    sent, path = fit.to_arviz(), str(folder / "fit.nc")
    sent.to_netcdf(path)
    back = extra("arviz").from_netcdf(path)
    names = list(sent.posterior.data_vars)
    draws = np.column_stack([back.posterior[name].to_numpy().ravel() for name in names])
    np.testing.assert_array_equal(draws, fit.draws)
    np.testing.assert_array_equal(back.log_likelihood["outcome"], sent.log_likelihood["outcome"])
    assert back.sample_stats["diverging"].sum() == fit.divergences
    return names


def sample(formula, data):
    model = mixture(formula, data, cure=False, baseline="exponential")
    return quietly(model.fit_bayes, draws=10, chains=2, seed=0, sampler="metropolis")


def test_any_name(tmp_path):
    levels = ["0", "a/b", "a÷b", "a÷b]_2", "a/b/c", "a÷b/c", "âge €", "e\u0301", "é", "two\nlines", "x" * 300]
    data = plain(220).assign(g=pd.Categorical(levels * 20, levels))
    fit = sample("Surv(time, event) ~ I(x / 10) + g", data)
    renamed = dict(zip(fit.params.index, through_a_file(fit, tmp_path)))
    assert renamed["latency_I(x / 10)"] == "latency_I(x ÷ 10)"
    assert renamed["latency_g[T.a/b]"] == "latency_g[T.a÷b]_2"
    kept = ["a÷b", "âge €", "é"]
    if extra("arviz").__version__.startswith("0."):
        kept = [level for level in levels[1:] if "/" not in level]
    for level in kept:
        assert renamed[f"latency_g[T.{level}]"] == f"latency_g[T.{level}]"


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([["a/b", "c"], range(20)]),
        pd.date_range("2020-01-01", periods=40, tz="Europe/Paris", name="chain"),
        pd.Index([1, "one"] * 20),
    ],
    ids=["levels", "dates", "repeats"],
)
def test_any_index(index, tmp_path):
    fit = sample("Surv(time, event) ~ x", plain(40).set_axis(index))
    assert through_a_file(fit, tmp_path) == list(fit.params.index)


@pytest.mark.parametrize("variant", BAYES)
@pytest.mark.slow
def test_every_variant(variant, tmp_path):
    fit = fitted(variant)
    assert through_a_file(fit, tmp_path) == list(fit.params.index)


def test_editing_the_export_leaves_the_fit_alone():
    fit = sample("Surv(time, event) ~ x", plain(40))
    fit.to_arviz().posterior["latency_x"].values[:] = 0
    np.testing.assert_array_equal(
        fit.to_arviz().posterior["latency_x"].values.ravel(), fit.draws["latency_x"]
    )
