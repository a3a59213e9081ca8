"""Cure-rate survival models for statsmodels."""

import importlib
from types import ModuleType

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_cure import metrics, priors
from sm_cure.design.covariates import Covariate, GeneralLocation
from sm_cure.design.life.table import LifeTable
from sm_cure.design.recurrent import gap_times
from sm_cure.exceptions import (
    BoundaryWarning,
    DataWarning,
    DroppedRowsWarning,
    FollowUpWarning,
    FormulaWarning,
    SelectionWarning,
    SeparationWarning,
)
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.likelihood.transforms import BoxCox, Logarithmic
from sm_cure.models.joint import CureJoint
from sm_cure.models.latent_class import CureLatentClass
from sm_cure.models.mixture import CureMixture
from sm_cure.models.promotion import CurePromotionTime
from sm_cure.results.base import load
from sm_cure.results.fitted import CureResults
from sm_cure.results.posterior import BayesResults
from sm_cure.results.regularized import RegularizedResults
from sm_cure.studies.baseline_grid import compare_baselines
from sm_cure.studies.comparison import compare_models, likelihood_ratio_test
from sm_cure.studies.cross_validation import cross_validate
from sm_cure.studies.cure_test import cure_test
from sm_cure.studies.evidence import follow_up_test, plateau
from sm_cure.studies.grids import compare_transforms, sensitivity

__version__ = "0.2.0"
__all__ = [
    "BayesResults",
    "BoundaryWarning",
    "BoxCox",
    "ConvergenceWarning",
    "Covariate",
    "CureJoint",
    "CureLatentClass",
    "CureMixture",
    "CurePromotionTime",
    "CureResults",
    "DataWarning",
    "DroppedRowsWarning",
    "FollowUpWarning",
    "FormulaWarning",
    "GeneralLocation",
    "LifeTable",
    "Logarithmic",
    "Piecewise",
    "RegularizedResults",
    "SelectionWarning",
    "SeparationWarning",
    "Spline",
    "compare_baselines",
    "compare_models",
    "compare_transforms",
    "cross_validate",
    "cure_test",
    "datasets",
    "follow_up_test",
    "gap_times",
    "likelihood_ratio_test",
    "load",
    "metrics",
    "plateau",
    "plots",
    "priors",
    "sensitivity",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    """Load the optional parts on first use, to keep the import quick."""
    if name in ("datasets", "plots", "r", "simulate"):
        return importlib.import_module(f"sm_cure.{name}")
    raise AttributeError(f"module 'sm_cure' has no attribute {name!r}")
