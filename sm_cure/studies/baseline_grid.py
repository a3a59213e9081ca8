"""One model under many baselines, with and without a cure fraction."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import BaselineName, Quantity
from sm_cure.design import formula
from sm_cure.design.quantiles import quantiles
from sm_cure.exceptions import flag, listing
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.models.base import CureModel
from sm_cure.models.mixture import CureMixture
from sm_cure.models.promotion import CurePromotionTime
from sm_cure.models.specification import baseline_class
from sm_cure.results.fitted import CureResults
from sm_cure.studies.comparison import compare_models
from sm_cure.studies.grids import fit_all_quietly, lowest_aic, require_room

Request = BaselineName | Piecewise | Spline
_FAMILIES: list[Request] = [
    "exponential",
    "weibull",
    "gompertz",
    "lognormal",
    "loglogistic",
    "gamma",
    "gengamma",
]
_ONLY_WITH_CURE = ("link", "tail", "cure_threshold", "transform")


@dataclass(frozen=True)
class BaselineGrid:
    """Fits over a grid of baselines.

    Attributes
    ----------
    table : DataFrame
        By `baseline` and `cure`: the columns of `compare_models`; the population's `cure_rate` and `mean` survival,
        which with a life table is `all_cause_mean`; and the classes of any `warnings`, or why a model was refused.
    results : dict
        The fit for each row that has one. Its `notes` have the warnings in full.
    """

    table: pd.DataFrame
    results: dict[tuple[str, bool], CureResults]

    @property
    def best(self) -> CureResults:
        """The converged fit with the lowest AIC in `table`."""
        return self.results[self.table.index[lowest_aic(self.table)]]

    def __repr__(self) -> str:
        return repr(self.table)


def _label(baseline: Request) -> str:
    if not isinstance(baseline, Spline):
        return str(baseline)
    knots = baseline.knots if isinstance(baseline.knots, int) else list(baseline.knots)
    ends = "" if baseline.boundary is None else f", within {list(baseline.boundary)}"
    return f"spline({knots}, {'flat tail' if baseline.flat_tail else baseline.scale}{ends})"


def _variant(model: CureModel, baseline: Request, cure: bool) -> CureModel:
    if cure:
        return model.internals.changed(baseline=baseline)
    fields = dataclasses.fields(model.internals.specification)
    defaults = {field.name: field.default for field in fields if field.name in _ONLY_WITH_CURE}
    return model.internals.changed(baseline=baseline, cure=False, latency=_whole_latency(model), **defaults)


def _whole_latency(model: CureModel) -> str | None:
    """The latency of a fit without cure. It takes the incidence's terms too, so that no covariate is lost."""
    own = model.internals.specification
    text = formula.sides(own.latency or own.formula)[1]
    if (incidence := own.submodels().get("incidence")) is None:
        return own.latency
    present = formula.terms(own.side("latency", own.latency).fixed)
    added = [":".join(term) for term in formula.terms(incidence.side.fixed) if term and term not in present]
    return f"~ {' + '.join([text, *added])}" if added else own.latency


def _default_baselines(model: CureModel, cure: bool) -> dict[str, Request]:
    """A flat tail has its last knot late, as in Andersson et al. (2011): the cure rate rests on the last events."""
    found: dict[str, Request] = {_label(family): family for family in _FAMILIES}
    outcome = model.internals.problem.study.outcome
    time, event = outcome.exact()
    for number in (1, 2, 3):
        spline = Spline(number, flat_tail=cure)
        if cure and number > 1 and model.internals.problem.study.strata is None:
            early, late = (quantiles(time[event], outcome.weights[event], parts) for parts in (number, 20))
            knots = np.unique([*early, late[-1]])
            late_knot = Spline(knots[knots > time[event].min()].tolist(), flat_tail=True)
            found[f"spline({number}, flat tail, late knot)"] = late_knot
        else:
            found[_label(spline)] = spline
    return found


def _lifetime(fit: CureResults) -> dict[str, object]:
    problem = fit.internals.problem
    mean: Quantity = "mean" if problem.study.ageing is None else "all_cause_mean"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cure_rate = fit.standardize().summary_frame()["estimate"].item() if problem.model.has_cure else 0.0
        # The cured live for ever unless they die of other causes, which is no news.
        for_ever = cure_rate > 0 and mean == "mean"
        value = np.inf if for_ever else fit.standardize(which=mean).summary_frame()["estimate"].item()
    names = [name for name, _ in fit.notes] + [each.category.__name__ for each in caught]
    return {"cure_rate": cure_rate, mean: value, "warnings": ", ".join(dict.fromkeys(names))}


def compare_baselines(
    model: CureMixture | CurePromotionTime,
    baselines: Sequence[Request] | None = None,
    *,
    without_cure: bool = True,
    fit_options: Mapping[str, object] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BaselineGrid:
    """Fit a model under each of many baselines, and tabulate their fit beside what they extrapolate to.

    The fits' warnings are named in the table, and are not raised.

    Parameters
    ----------
    model : CureMixture or CurePromotionTime
    baselines : sequence, optional
        Values of `baseline=`, other than "cox". By default seven parametric families, and splines with 1 to 3 knots,
        whose tails are flat if there is a cure fraction. The last of two or three knots is then the 95th centile of
        the event times, and the row's label says "late knot".
    without_cure : bool
        Also fit each with `cure=False`, unless its tail is flat. The latency then has the incidence's terms too.
    fit_options : dict, optional
        Arguments of `fit`.
    n_jobs : int, optional
        As in joblib.
    progress : bool, optional

    Returns
    -------
    BaselineGrid
    """
    if not isinstance(model, CureMixture | CurePromotionTime):
        raise ValueError(
            f"compare_baselines needs a CureMixture or CurePromotionTime model, not a {type(model).__name__}."
        )
    if not isinstance(baselines, list | tuple | None):
        raise ValueError(f"baselines must be a list, not {baselines!r}.")
    limits.MODELS.require(len(baselines or []))
    has_cure = model.internals.problem.model.has_cure
    models: dict[tuple[str, bool], CureModel] = {}
    refused: dict[tuple[str, bool], str] = {}
    require_room(2 * len(baselines or _FAMILIES), model)
    for cure in [True] * has_cure + [False] * (flag("without_cure", without_cure) or not has_cure):
        named = (
            _default_baselines(model, cure) if baselines is None else {_label(own): own for own in baselines}
        )
        for label, baseline in named.items():
            if not baseline_class(baseline).has_density:
                raise ValueError(
                    "A Cox baseline neither extrapolates nor has a comparable AIC. Leave it out."
                )
            if cure or not (has_cure and getattr(baseline, "flat_tail", False)):
                try:
                    models[label, cure] = _variant(model, baseline, cure)
                except ValueError as error:
                    refused[label, cure] = f"Refused: {error}"
    if not models:
        raise ValueError(f"There is no model to fit. {listing(refused.values(), 1)}")
    results = fit_all_quietly(models, fit_options, n_jobs, progress)
    rows = [
        criteria | _lifetime(fit)
        for criteria, fit in zip(compare_models(results).to_dict("records"), results.values())
    ]
    rows += [{"converged": False, "warnings": reason} for reason in refused.values()]
    index = pd.MultiIndex.from_tuples([*results, *refused], names=["baseline", "cure"])
    return BaselineGrid(pd.DataFrame(rows, index), results)
