"""Editing what a result or a model hands out changes neither it, nor its predictions, nor its saved copy."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from test_every_method import ARGUMENTS
from variants import fitted, quietly

from sm_cure.exceptions import NotAvailableError
from sm_cure.results.base import FittedModel

SKIPPED = {
    "internals",
    "save",
    "load",
    "fit",
    "fit_bayes",
    "fit_regularized",
    "regularization_path",
    "from_formula",
    "llnull",
    "llr",
    "llr_pvalue",
    "prsquared",
}
SLOW = {"bootstrap", "profile_conf_int", "to_arviz"}
LIKELIHOOD = [
    "loglike",
    "loglikeobs",
    "nloglike",
    "nloglikeobs",
    "score",
    "score_obs",
    "hessian",
    "information",
]
CALLS = ARGUMENTS | {
    "t_test_pairwise": lambda fit: ["latency_stage"],
    "add_extra_txt": lambda fit: [[]],
    **dict.fromkeys(LIKELIHOOD, lambda fit: [fit.params]),
}


def members(owner, fit, skipped):
    for name in sorted(set(dir(owner)) - SKIPPED - skipped):
        if not name.startswith("_"):
            with contextlib.suppress(NotAvailableError):
                value = getattr(owner, name)
                if callable(value):
                    value = quietly(value, *(CALLS[name](fit) if name in CALLS else []))
                yield name, value


def spoil(value):
    """Overwrite all that can be reached from a value, labels included."""
    if isinstance(value, pd.Series | pd.DataFrame):
        for axis in value.axes:
            axis.names = ["spoilt"] * axis.nlevels
            if not isinstance(axis, pd.RangeIndex | pd.MultiIndex):
                spoil(np.asarray(axis.array))
        for column in [value] if value.ndim == 1 else [value.iloc[:, at] for at in range(value.shape[1])]:
            spoil(np.asarray(column.array))
        value.iloc[:1] = value.iloc[-1:].to_numpy()
    elif isinstance(value, np.ndarray):
        if value.flags.writeable and value.size:
            value[...] = value.flat[-1] if value.dtype.kind in "OU" else 7
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            spoil(item)
        if not isinstance(value, tuple):
            value.clear()
    elif hasattr(value, "xnames") or hasattr(value, "tables"):
        spoil(list(vars(value).values()))


def plain(value):
    """A value as something that `==` compares in full."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.to_csv()
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "xnames"):
        return plain([value.xnames, value.ynames, value.endog, value.orig_endog])
    return type(value) if isinstance(value, FittedModel) or " at 0x" in str(value) else str(value)


def check(owners, fit, skipped):
    before = []
    for owner in owners:
        handed_out = dict(members(owner, fit, skipped))
        before.append({name: plain(value) for name, value in handed_out.items() if name != "impute"})
        spoil(handed_out)
    for owner, expected in zip(owners, before):
        after = {name: plain(value) for name, value in members(owner, fit, skipped | {"impute"})}
        assert [name for name in expected if after[name] != expected[name]] == []


@pytest.mark.parametrize(
    "name", ["exponential", "gaps cox", "few large clusters, reml", "classes", "joint", "bayes mixture"]
)
def test_every_member_of_a_fit_and_its_model(name):
    fit = pickle.loads(pickle.dumps(fitted(name)))
    saved = pickle.dumps(fit)
    check([fit, fit.model], fit, SLOW | set(LIKELIHOOD if "reml" in name else []))
    assert pickle.dumps(fit) == saved


def test_the_tables_of_an_unknown_number_of_classes():
    fit = pickle.loads(pickle.dumps(fitted("bayes class counts")))
    for name in ("by_n_classes", "n_classes_probabilities", "acceptance_rates", "draws"):
        before = plain(getattr(fit, name))
        spoil(getattr(fit, name))
        assert plain(getattr(fit, name)) == before


def test_the_results_of_results():
    fit = pickle.loads(pickle.dumps(fitted("mixture cox")))
    saved = pickle.dumps(fit)
    spoil([fit.cov_params(scale=1), fit.cov_params(column=[0, 1]), fit.profile_conf_int("latency_x")])
    curves = fit.get_prediction(None, "survival", [1, 2])
    check([fit.get_prediction(), curves, fit.get_margeff(), fit.bootstrap(3, seed=0)], fit, set())
    assert pickle.dumps(fit) == saved


def test_an_estimate_cannot_be_replaced():
    fit = fitted("mixture cox")
    before = fit.params
    with pytest.raises(AttributeError, match="params cannot be replaced"):
        fit.params *= 2
    assert fit.params.equals(before)


def test_the_outcome_is_renamed_as_in_statsmodels():
    fit = pickle.loads(pickle.dumps(fitted("mixture cox")))
    fit.model.data.ynames = "Relapse"
    assert "Relapse" in str(fit.summary())
