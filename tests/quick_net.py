"""The variants as the quick form of the net takes them, shared so that each output is asked for once."""

import functools

from net.checks import Case
from variants import VARIANTS, fitted


@functools.cache
def case(name):
    return Case(VARIANTS[name], fitted(name), turn=list(VARIANTS).index(name))
