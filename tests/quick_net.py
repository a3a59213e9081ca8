"""The variants as the quick form of the net takes them, shared so that each output is asked for once."""

import functools

from net.checks import EFFORT, Case
from variants import COHORTS, EVERY, fitted


@functools.cache
def case(name):
    """Only the slow set asks for the `COHORTS`, and it can afford the twin's own information matrix."""
    return Case(EVERY[name], fitted(name), list(EVERY).index(name), effort=EFFORT[name in COHORTS])
