"""The variants as the quick form of the net takes them, shared so that each output is asked for once."""

import functools

import pytest
from net.checks import EFFORT, Case
from variants import EVERY, VARIANTS, fitted

COSTLY = {
    "bayes ar1",
    "bayes classes",
    "three classes",
    "joint slopes",
    "independent slopes",
    "gaps cox",
    "bayes gaps",
    "bayes class counts",
    "bayes frailty",
    "few large clusters, reml",
    "gaps nonignorable",
    "joint trajectory weibull",
    "joint no cure",
    "joint changing",
    "patient in cure, within institutions",
    "nested weibull",
    "frailty in both, cox",
    "ar1 and intercept",
    "correlated slopes",
}
"""Variants that are left to the slow set. Each has a cheaper relative."""


def marked(names):
    return [pytest.param(name, marks=pytest.mark.slow) if name in COSTLY else name for name in names]


@functools.cache
def case(name):
    """Only the slow set asks for more than the `VARIANTS`, and it can afford the twin's own information matrix."""
    return Case(EVERY[name], fitted(name), list(EVERY).index(name), effort=EFFORT[name not in VARIANTS])
