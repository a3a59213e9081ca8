"""The values that a likelihood's rows take where they have gaps."""

from __future__ import annotations

from sm_cure.integration.candidates import Candidates
from sm_cure.integration.integrals.gaps import GapIntegral
from sm_cure.integration.likelihood import Likelihood


def candidates_of(likelihood: Likelihood) -> Candidates | None:
    """The candidates for the missing covariates; None if no covariate is modelled."""
    gaps = likelihood.first(GapIntegral)
    return None if gaps is None else gaps.candidates
