"""Splitting a row in two changes nothing that is said of a person or of the fit."""

import pytest
from net.checks import failures
from net.wordings import can_be_split
from quick_net import case
from variants import EVERY

pytestmark = pytest.mark.slow
GROUPS = ["predictions", "estimates", "effects", "fitted rows", "tests", "proportionality"]
IN_FULL = ["mixture cox", "mixture entry", "strata piecewise", "efron", "paths cox", "gamma promotion"]


@pytest.mark.parametrize("name", [name for name, variant in EVERY.items() if can_be_split(variant)])
def test_a_row_is_its_two_halves(name):
    groups = [*GROUPS, "refits", "plots"] if name in IN_FULL else GROUPS
    wrong = failures(case(name).under_laws(["split rows"], groups))
    assert not wrong, wrong
