"""Plots of fitted cure models. They need matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the figure. Any statistical warning that the fit
gave is named above the plot, so that it stays with the picture, unless `stamp=False`.
"""

from sm_cure.plots._calibration import calibration
from sm_cure.plots._curves import baseline, recurrences, risk_groups
from sm_cure.plots._extrapolation import extrapolation
from sm_cure.plots._forests import coefficients, random_effects, sensitivity
from sm_cure.plots._marker import marker
from sm_cure.plots._ratios import forest
from sm_cure.plots._regularization import regularization_path
from sm_cure.plots._residuals import residuals
from sm_cure.plots._schoenfeld import schoenfeld
from sm_cure.plots._survival import survival

__all__ = [
    "baseline",
    "calibration",
    "coefficients",
    "extrapolation",
    "forest",
    "marker",
    "random_effects",
    "recurrences",
    "regularization_path",
    "residuals",
    "risk_groups",
    "schoenfeld",
    "sensitivity",
    "survival",
]
