"""Grids of models, fitted in parallel: transforms, and assumptions about missing covariates."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from sm_cure import limits, workers
from sm_cure._types import Data, EvalEnv, TransformName
from sm_cure.design.covariates import CovariateModels, MissingnessModels
from sm_cure.exceptions import WARNINGS, issue
from sm_cure.likelihood.transforms import Logarithmic, Transform, as_transform
from sm_cure.models.base import CureModel
from sm_cure.models.joint import CureJoint
from sm_cure.models.promotion import CurePromotionTime
from sm_cure.models.specification import caller_scope
from sm_cure.results.fitted import CureResults
from sm_cure.studies.comparison import compare_models

COMPLETE_CASES = "complete cases"

Label = TypeVar("Label", bound=Hashable)


def quiet_fit(options: dict[str, Any], model: CureModel) -> Any:
    """The state of a fit. Its notes are kept there, for the caller to raise where they can be seen."""
    with warnings.catch_warnings():
        for category in WARNINGS.values():
            warnings.simplefilter("ignore", category)
        return model.fit(**options).internals.state


def require_room(models: int, like: CureModel) -> None:
    """Every model of a grid keeps designs of its own."""
    study = like.internals.problem.study
    limits.MODELS.require(models, bytes_each=20_000)
    limits.MODEL_DESIGNS.require(models, len(study.frame), study.n_columns, bytes_each=8)


def lowest_aic(table: pd.DataFrame) -> int:
    """The position of the best converged fit."""
    aic = table["aic"].where(table["converged"])
    if aic.isna().all():
        raise ValueError("No fit in the grid has converged.")
    return int(aic.argmin())


def fit_all_quietly(
    models: dict[Label, CureModel],
    options: Mapping[str, object] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[Label, CureResults]:
    """Each model's fit, whose warnings are kept on it and not raised."""
    states = workers.run(quiet_fit, dict(options or {}), list(models.values()), n_jobs, "Models", progress)
    return {name: model.internals.estimated(state) for (name, model), state in zip(models.items(), states)}


def _fit_all(
    models: dict[Label, CureModel],
    options: Mapping[str, object] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[Label, CureResults]:
    fits = fit_all_quietly(models, options, n_jobs, progress)
    issue(
        (category, f"{name}: {text}")
        for name, fit in fits.items()
        for category, text in fit.internals.state.notes
    )
    return fits


@dataclass(frozen=True)
class TransformGrid:
    """Fits over a grid of transforms.

    Attributes
    ----------
    table : DataFrame
        As from `compare_models`, with a row per transform.
    results : dict
        The fit for each transform.
    """

    table: pd.DataFrame
    results: dict[TransformName | Transform, CureResults]

    @property
    def best(self) -> CureResults:
        """The converged fit with the lowest AIC in `table`."""
        return list(self.results.values())[lowest_aic(self.table)]

    def __repr__(self) -> str:
        return repr(self.table)


def compare_transforms(
    model: CurePromotionTime | CureJoint,
    transforms: Sequence[TransformName | Transform] | None = None,
    *,
    fit_options: Mapping[str, object] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> TransformGrid:
    """Fit a promotion-time or joint model under each transform, and tabulate AIC.

    With a Cox baseline the table holds the exact discrete likelihood, as `compare_models` explains, and not
    each fit's own `llf`.

    Parameters
    ----------
    model : CurePromotionTime or CureJoint
    transforms : sequence, optional
        Values of `transform=`; by default `Logarithmic(eta)` for eta = 0, 0.25, 0.5, 0.75, 1, 1.5 and 2.
    fit_options : dict, optional
        Arguments of `fit`.
    n_jobs : int, optional
        As in joblib.
    progress : bool, optional

    Returns
    -------
    TransformGrid
    """
    if not isinstance(model, CurePromotionTime | CureJoint):
        raise ValueError(
            f"compare_transforms needs a CurePromotionTime or CureJoint model, not a {type(model).__name__}."
        )
    if transforms is None:
        transforms = [Logarithmic(eta) for eta in (0, 0.25, 0.5, 0.75, 1, 1.5, 2)]
    limits.MODELS.require(limits.length(transforms))
    grid = list(itertools.islice(transforms, limits.MODELS.most + 1))  # a generator has no length
    require_room(len(grid), model)
    for transform in grid:
        as_transform(transform)
    results = _fit_all(
        {transform: model.internals.changed(transform=transform) for transform in grid},
        fit_options,
        n_jobs,
        progress,
    )
    return TransformGrid(compare_models({str(transform): fit for transform, fit in results.items()}), results)


@dataclass(frozen=True)
class Sensitivity:
    """Fits under several assumptions about the missing covariates.

    Attributes
    ----------
    results : dict
        The fit of each model, by name.
    """

    results: dict[str, CureResults]

    @property
    def estimates(self) -> pd.DataFrame:
        """The outcome coefficients' `estimate`, `std_err`, `lower`, `upper` and `pvalue`, by model and parameter."""
        tables = {}
        for name, fit in self.results.items():
            table = pd.concat([fit.params, fit.bse, fit.conf_int(), fit.pvalues], axis=1)
            table.columns = ["estimate", "std_err", "lower", "upper", "pvalue"]
            tables[name] = table[table.index.str.startswith(("incidence_", "latency_"))]
        return pd.concat(tables, names=["model", "parameter"])

    @property
    def table(self) -> pd.DataFrame:
        """A row per model: each coefficient as "estimate (SE)", starred if p < 0.05; the rows used; convergence."""
        cells = self.estimates.apply(
            lambda row: f"{row.estimate:.3g} ({row.std_err:.2g}){'*' if row.pvalue < 0.05 else ''}", axis=1
        )
        table = cells.unstack().reindex(index=list(self.results), columns=cells.index.unique("parameter"))
        fits = self.results.values()
        return table.assign(rows=[fit.nobs for fit in fits], converged=[fit.converged for fit in fits])

    def __repr__(self) -> str:
        return self.table.to_string()


def sensitivity(
    model_class: type[CureModel],
    formula: str,
    data: Data,
    *,
    covariates: CovariateModels | Mapping[str, CovariateModels],
    missingness: Mapping[str, MissingnessModels | None] | None = None,
    fit_options: Mapping[str, object] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    eval_env: EvalEnv = 0,
    **options: Any,
) -> Sensitivity:
    """Fit every pairing of a covariate model with a missingness model, and the complete cases.

    The data cannot say which missingness model is right, so no likelihoods are compared. What matters is
    whether the outcome coefficients move.

    Parameters
    ----------
    model_class : CureMixture or CurePromotionTime
    formula, data, eval_env, **options : optional
        As in its `from_formula`.
    covariates : dict
        Values of `covariates=`, by name; or a single such value.
    missingness : dict, optional
        Values of `missingness=`, by name; None is missing at random, which is the default.
    fit_options : dict, optional
        Arguments of `fit`.
    n_jobs : int, optional
        As in joblib.
    progress : bool, optional

    Returns
    -------
    Sensitivity
    """
    if missingness is not None and not isinstance(missingness, Mapping):
        raise ValueError(
            "missingness must be a dict of named models, such as {'MAR': None, 'MD2': ['observed(x) ~ x']}."
        )
    options["eval_env"] = caller_scope(eval_env, 1)
    chains = covariates if isinstance(covariates, Mapping) else {"": covariates}
    mechanisms = missingness or {"MAR": None}
    limits.MODELS.require(len(chains), len(mechanisms))
    models = {}
    for outer, chain in chains.items():
        for inner, mechanism in mechanisms.items():
            name = f"{outer}-{inner}" if outer else inner
            models[name] = model_class.from_formula(
                formula, data, covariates=chain, missingness=mechanism, **options
            )
            if len(models) == 1:
                require_room(len(chains) * len(mechanisms), models[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WARNINGS["DroppedRowsWarning"])  # dropping them is the point
        complete = model_class.from_formula(formula, data, **{**options, "missing": "drop"})
    return Sensitivity(_fit_all({COMPLETE_CASES: complete, **models}, fit_options, n_jobs, progress))
