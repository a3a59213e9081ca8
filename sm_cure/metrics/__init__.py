"""Scores for any model's predicted risks, from right-censored data.

A risk is the chance of an event by some time: one minus the predicted survival. Censoring must be independent of the
event time and of the risks. Standard errors take the risks as given, so score rows that the model has not seen.
"""

from sm_cure.metrics._auc import auc, cure_auc
from sm_cure.metrics._brier import brier, integrated_brier, ipa
from sm_cure.metrics._calibration import calibration
from sm_cure.metrics._concordance import concordance

__all__ = ["auc", "brier", "calibration", "concordance", "cure_auc", "integrated_brier", "ipa"]
