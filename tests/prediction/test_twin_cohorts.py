"""Strata, ties, delayed entry under Cox, start-stop rows and gamma frailty, against the twin and under the laws."""

import numpy as np
import pytest
from net.checks import failures
from net.wordings import laws_for
from quick_net import case
from variants import COHORTS, fitted

pytestmark = pytest.mark.slow
GROUPS = ["predictions", "estimates", "effects", "fitted rows", "tests", "proportionality"]


@pytest.mark.parametrize("name", COHORTS)
def test_against_the_twin(name):
    own = case(name)
    with np.errstate(all="ignore"):
        assert own.twins.stepped is not None, "the standard errors have no truth"
    wrong = failures(finding for group in [*GROUPS, "plots"] for finding in own.against_twin(group))
    assert not wrong, wrong


@pytest.mark.parametrize("name", COHORTS)
def test_weights_unit_expressions_order_and_saving_change_nothing(name):
    wrong = failures(case(name).under_laws(laws_for(COHORTS[name]), GROUPS))
    assert not wrong, wrong


def test_a_row_after_an_event_has_no_population_residual():
    """Such a person is frailer than the event-free, whose curve would expect too few events."""
    with pytest.raises(ValueError, match="an event or a gap comes first"):
        fitted("paths frailty").residuals(effects="population")
