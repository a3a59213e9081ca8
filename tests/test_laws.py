"""Two ways to say the same thing give the same estimates, standard errors and limits.

Here each variant is refitted once, under all the laws together. validation/studies/twin.py takes them one by one.
"""

import pytest
from net.checks import failures
from net.wordings import laws_for
from quick_net import case
from variants import SPELLINGS, VARIANTS

GROUPS = ["predictions", "estimates", "effects", "fitted rows", "tests", "plots"]
WITH_REFITS = ["mixture tail", "mixture entry", "promotion phph", "few large clusters"]


@pytest.mark.parametrize("name", VARIANTS)
def test_weights_unit_expressions_order_and_saving_change_nothing(name):
    groups = [*GROUPS, "refits"] if name in WITH_REFITS else GROUPS
    wrong = failures(case(name).under_laws(laws_for(VARIANTS[name]), groups))
    assert not wrong, wrong


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_two_spellings_of_one_model_agree(spelling):
    name, changes = SPELLINGS[spelling]
    wrong = failures(case(name).spelt(changes))
    assert not wrong, wrong
