"""Two ways to say the same thing give the same estimates, standard errors and limits.

Here each variant is refitted once, under all the laws together, and most compare every other output.
validation/studies/twin.py compares them all, and takes the laws one by one.
The saved copy of a Bayesian fit is tested there, and in test_every_method.py.
"""

import pytest
from net.checks import failures
from net.wordings import laws_for
from quick_net import case, marked
from variants import SPELLINGS, VARIANTS

GROUPS = ["predictions", "estimates", "effects", "fitted rows", "tests"]
IN_FULL = ["mixture tail", "mixture entry", "few large clusters"]


@pytest.mark.parametrize(
    "name", marked(name for name, variant in VARIANTS.items() if "draws" not in variant.fitting)
)
def test_weights_unit_expressions_order_and_saving_change_nothing(name):
    groups, share = GROUPS, slice(list(VARIANTS).index(name) % 2, None, 2)
    if name in IN_FULL:
        groups, share = [*GROUPS, "refits", "plots"], slice(None)
    wrong = failures(case(name).under_laws(laws_for(VARIANTS[name]), groups, share))
    assert not wrong, wrong


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_two_spellings_of_one_model_agree(spelling):
    name, changes = SPELLINGS[spelling]
    wrong = failures(case(name).spelt(changes))
    assert not wrong, wrong
