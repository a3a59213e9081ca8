"""Seeded simulators, for power studies and for checking the models.

`mixture`, `promotion_time` and `latent_class` draw from a model with any covariates and baseline.
`recurrent`, `general_location`, `cohorts`, `prostate` and `joint` follow published designs, and
take the published values as defaults. They share no numerical code with the models.

Coefficients are dicts by column name, with ``"Intercept"`` for the constant; a name left out has
coefficient 0. Signs are those of the fitted models: a positive `cure` coefficient means fewer cures.

With η the latency predictor, the baselines are:

| ``baseline`` | Distribution | Arguments (default) |
| --- | --- | --- |
| "exponential" | H = e^η t |  |
| "weibull" | H = e^η t^shape | shape (1.5) |
| "gompertz" | H = e^η (e^(shape t) − 1) / shape | shape (0.5) |
| "piecewise" | h = e^η hazards[j]; no intercept | cuts, hazards |
| "weibull_aft" | H = (t / e^η)^shape | shape (1.5) |
| "lognormal" | log T = η + sigma Z | sigma (1) |
| "loglogistic" | S = 1 / (1 + (t / e^η)^shape) | shape (1.5) |
| "gamma" | T = e^η Gamma(shape) | shape (1.5) |
| "gengamma" | log T = η + sigma log(q² Gamma(1/q²)) / q | sigma (1), q (0.5) |
"""

from sm_cure.simulate._joint import joint
from sm_cure.simulate._missing import cohorts, general_location
from sm_cure.simulate._models import latent_class, mixture, promotion_time
from sm_cure.simulate._prostate import prostate
from sm_cure.simulate._recurrent import recurrent

__all__ = [
    "cohorts",
    "general_location",
    "joint",
    "latent_class",
    "mixture",
    "promotion_time",
    "prostate",
    "recurrent",
]
