"""Plots of fitted cure models. They need matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the figure. Any statistical warning that the fit
gave is named above the plot, so that it stays with the picture.
"""

from sm_cure.plots._curves import baseline, recurrences, risk_groups, survival
from sm_cure.plots._forests import coefficients, random_effects, sensitivity
from sm_cure.plots._marker import marker
from sm_cure.plots._residuals import residuals

__all__ = [
    "baseline",
    "coefficients",
    "marker",
    "random_effects",
    "recurrences",
    "residuals",
    "risk_groups",
    "sensitivity",
    "survival",
]
