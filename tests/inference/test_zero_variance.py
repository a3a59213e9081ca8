"""A variance whose estimate is 0."""

from dataclasses import replace

import numpy as np
import pytest
from variants import PLAIN, SURV, clustered, mixture, quietly

from sm_cure import plots

SD, VARIANCE = "random_latency_site_Intercept_sd", "latency_site_Intercept_variance"
MODEL = mixture(
    SURV + " + (1 | site)", PLAIN.assign(site=PLAIN.time.rank() % 10), cure=False, baseline="weibull"
)


@pytest.mark.parametrize("sd", [0.0, 1e-20, 1e-7])
def test_the_upper_limit_is_that_of_the_sd_squared(sd):
    fit = quietly(MODEL.fit)
    assert fit.params[SD] < 1e-3
    state = fit.internals.state
    fit = MODEL.internals.estimated(replace(state, params=np.where(fit.params.index == SD, sd, state.params)))
    found = fit.variance_components.loc[VARIANCE]
    assert found["lower"] == 0 and found["upper"] == pytest.approx(
        fit.conf_int().loc[SD].iloc[1] ** 2, rel=1e-5
    )


def test_a_variance_held_at_zero_has_no_interval():
    assert (quietly(MODEL.fit, fixed={SD: 0}).variance_components.loc[VARIANCE] == 0).all()


def test_rounding_error_does_not_fill_the_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = plots.random_effects(quietly(MODEL.fit))
    assert figure.axes[0].get_ylim() == pytest.approx((-1, 1), abs=0.01)
    pyplot.close(figure)


def test_a_robust_covariance_keeps_the_models_limit():
    robust, plain = (quietly(MODEL.fit, cov_type=kind).variance_components for kind in ("HC0", "nonrobust"))
    assert robust["upper"].item() == pytest.approx(plain["upper"].item()) and plain["upper"].item() > 0.01


def test_a_slopes_limit_allows_for_the_entry_that_is_zero():
    """A correlated slope's variance is a sum of two squares, and each has an error even where it is 0."""
    model = mixture(SURV + " + (1 + x | cluster)", clustered(), cure=False, baseline="weibull")
    fit, names = quietly(model.fit), ["random_latency_cluster_x_on_Intercept", "random_latency_cluster_x_sd"]
    state = fit.internals.state
    fit = model.internals.estimated(
        replace(state, params=np.where(fit.params.index.isin(names), 0.0, state.params))
    )
    angles = np.linspace(0, 2 * np.pi, 10_000)
    ellipse = (
        1.959964 * np.linalg.cholesky(fit.cov_params().loc[names, names]) @ [np.cos(angles), np.sin(angles)]
    )
    upper = fit.variance_components.loc["latency_cluster_x_variance", "upper"]
    assert upper == pytest.approx(np.max(np.sum(ellipse**2, axis=0)), rel=1e-4)
