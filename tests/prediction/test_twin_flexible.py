"""Splines, `shape=` and life tables with every other feature, against the twin and under the laws."""

import numpy as np
import pytest
from net.checks import failures
from net.curve import QUANTITIES
from net.predictions import in_every_form
from net.wordings import laws_for
from quick_net import case
from variants import FLEXIBLE, VARIANTS

pytestmark = pytest.mark.slow
GROUPS = ["predictions", "estimates", "effects", "fitted rows", "tests", "proportionality"]
NAMES = [name for name in FLEXIBLE if name not in VARIANTS]
LIFETIMES = [name for name, own in QUANTITIES.items() if own.is_area or "background_hazard" in own.needs]


@pytest.mark.parametrize("name", NAMES)
def test_against_the_twin_and_under_the_laws(name):
    own = case(name)
    with np.errstate(all="ignore"):
        assert own.twins.stepped is not None, "the standard errors have no truth"
    findings = [finding for group in [*GROUPS, "plots"] for finding in own.against_twin(group)]
    wrong = failures(findings + own.under_laws(laws_for(FLEXIBLE[name]), GROUPS))
    assert not wrong, wrong


@pytest.mark.parametrize("which", LIFETIMES)
@pytest.mark.parametrize("name", ["shape gamma, life table", "no cure odds", "tied sandwich"])
def test_each_lifetime_quantity_in_every_form(name, which):
    own = case(name)
    outputs = in_every_form(own.twins.design, which)
    wrong = failures(finding for output in outputs for finding in own.check(output, own.answer(output)))
    assert not wrong, wrong
