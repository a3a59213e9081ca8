"""Every post-fit method on every model variant: each works, or refuses in words."""

import pickle

import numpy as np
import pandas as pd
import pytest
from variants import BAYES, MODELS, fitted, quietly

import sm_cure
from sm_cure.exceptions import NotAvailableError

ARGUMENTS = {
    "t_test": lambda fit: [f"{fit.params.index[0]} = 0"],
    "wald_test": lambda fit: [np.eye(len(fit.params))[:2]],
    "f_test": lambda fit: [np.eye(len(fit.params))[:2]],
    "bootstrap": lambda fit: [2],
    "sample_params": lambda fit: [3, 0],
    "impute": lambda fit: [2],
    "profile_conf_int": lambda fit: [fit.params.index[1]],
    "baseline_distribution": lambda fit: [times(fit)],
    "evaluate": lambda fit: [None, times(fit)[1:]],
    "marker_trajectory": lambda fit: [None, [0, 1]],
    "get_prediction": lambda fit: [patients(fit)[0]],
    "contrast": lambda fit: [{"z1" if "z1" in fit.model.formula else "trt": [0, 1]}],
}
TESTED_ELSEWHERE = {
    "save",
    "load",
    "llnull",
    "llr",
    "llr_pvalue",
    "prsquared",
}  # the last four take a further fit
EVERY = pytest.mark.parametrize("name", [*MODELS, *BAYES])


def times(fit):
    return np.quantile(fit.model.endog[:, 0], [0, 0.3, 0.7]) * [0, 1, 1]


def patients(fit):
    table = fit.model.internals.table
    new, changes = table.frame.iloc[[7, 3]], table.others.get("time_varying")
    return new, {} if changes is None else {"time_varying": changes[changes.id.isin(new.id)]}


@EVERY
@pytest.mark.slow
def test_each_public_member_works_or_refuses(name):
    fit, refused = fitted(name), set()
    for member in sorted({member for member in dir(fit) if not member.startswith("_")} - TESTED_ELSEWHERE):
        try:
            value = getattr(fit, member)
            if callable(value):
                keywords = patients(fit)[1] if member == "get_prediction" else {}
                if member == "evaluate":  # with delayed entry, nobody may be there at time 0
                    keywords = {"given": times(fit)[1] / 2}
                value = quietly(value, *ARGUMENTS.get(member, lambda fit: [])(fit), **keywords)
        except NotAvailableError as error:
            assert len(str(error).split()) > 4
            refused.add(member)
            continue
        if isinstance(value, pd.Series | pd.DataFrame):
            if member == "pvalues" and name in BAYES:  # a standard deviation has no sign
                value = value[~value.index.str.endswith("_sd")]
            if member == "table":  # a reference level has no interval, and a visit no count of patients
                value = value[value["note"] == ""].drop(columns=["n", "events"])
            assert not value.isna().to_numpy().any(), member
    assert not refused & {
        "summary",
        "predict",
        "conf_int",
        "ratios",
        "table",
        "baseline",
        "cured_probability",
        "standardize",
    }
    assert ("random_effects" in refused) == ("|" not in str(fit.model.internals.specification))
    assert ("impute" in refused) == (fit.model.internals.specification.covariate_models()[0] is None)


@EVERY
@pytest.mark.slow
def test_a_pickled_fit_is_whole(name):
    fit = fitted(name)
    copy, (new, options) = pickle.loads(pickle.dumps(fit)), patients(fit)
    assert type(copy) is type(fit)
    assert copy.summary().as_text() == fit.summary().as_text()
    tables = [
        each.get_prediction(new, "survival", times(fit), **options).summary_frame() for each in (fit, copy)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@EVERY
def test_summaries_and_comparisons(name):
    fit = fitted(name)
    assert (
        "<table" in fit.summary().as_html()
        and "tabular" in fit.summary().as_latex()
        and fit.summary().as_csv()
    )
    if name == "reml":
        with pytest.raises(ValueError, match="no likelihood"):
            sm_cure.compare_models(fit)
    else:
        assert sm_cure.compare_models(fit).notna().all(axis=None)
