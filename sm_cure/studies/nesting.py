"""Whether one model contains another, shown by writing the null's parameters as the alternative's.

Every part is rewritten at one point of the null, picked at random. A relation that holds there holds everywhere,
so the same test covers columns, offsets, baselines, random terms and fixed values, however they are spelt.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_cure._types import Array
from sm_cure.design.incomplete import CELL
from sm_cure.design.joint_study import MARKER
from sm_cure.design.matrices import Matrix
from sm_cure.design.strata import STRATUM
from sm_cure.estimation.newton import Constraint
from sm_cure.exceptions import listing
from sm_cure.likelihood.effects import BLOCK
from sm_cure.likelihood.families import CumulativeLogit, Family, Multinomial, Normal
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.spline import TimeSpline
from sm_cure.likelihood.stratified import Stratified
from sm_cure.likelihood.structures import Mixture
from sm_cure.results.fitted import CureResults
from sm_cure.studies.aligned import Aligned, alignments
from sm_cure.studies.evidence import model_of
from sm_cure.studies.nested_baselines import Rewritten, rewrite_by_stratum
from sm_cure.studies.nested_covariates import family_difference, matching_covariates
from sm_cure.studies.nested_effects import TOLERANCE, NestedEffects, NotNestedError, agree
from sm_cure.studies.nested_shapes import place_shapes

_STEP = 1e-4
_EFFECT_BLOCKS = BLOCK, "association"


@dataclass(frozen=True)
class _Linear:
    """A linear predictor on the user's scale, `columns @ params[index] + offset`, of about the size `unit`."""

    index: Array
    columns: Array
    offset: Array | float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, side: Aligned, key: str, matrix: Matrix, index: Array, unit: float = 1.0) -> _Linear:
        columns = side.arrays[key] * matrix.scale + (0 if matrix.anchored else matrix.centre)
        return cls(index, columns, side.arrays.get(f"{key}.offset", 0.0), unit)


def _family_predictors(side: Aligned, family: Family) -> dict[str, _Linear]:
    title = "model for the cells" if family.response.name == CELL else f"model for {family.response.name}"
    if isinstance(family, Multinomial):
        return {
            f"{title} (level {level})": _Linear.of(side, family.key, family.matrix, index)
            for level, index in enumerate(family.indices, 2)
        }
    mean = _Linear.of(side, family.key, family.matrix, family.index, family.response.spread)
    ones = np.ones((len(mean.columns), 1))
    if isinstance(family, CumulativeLogit):
        index, columns = np.append(mean.index, family.first), np.hstack([mean.columns, -ones])
        return {title: replace(mean, index=index, columns=columns)}
    if isinstance(family, Normal):
        spread = _Linear(family.log_sd, side.arrays.get(f"{family.key}.cell", ones))
        return {title: mean, f"{title} (its SD)": spread}
    return {title: mean}


def _predictors(side: Aligned, with_covariates: bool) -> dict[str, _Linear]:
    """Every regression of a model, by the name that an error gives it."""
    model, predictors, found = side.model, side.study.predictors, {}
    for key, index in model.coefficients.items():
        unit = model.marker.spread if model.marker and key == MARKER else 1.0
        found[key] = _Linear.of(side, key, predictors[key].matrix, index, unit)
    for k, index in enumerate(model.classes.membership if model.classes else [], 1):
        found[f"membership of class {k}"] = _Linear.of(
            side, "membership", predictors["membership"].matrix, index
        )
    for family in [*model.covariates, *model.missingness] if with_covariates else model.missingness:
        found |= _family_predictors(side, family)
    return found


def _plain_parameters(model: RowModel, with_covariates: bool) -> Array:
    """The parameters that mean the same in any two models that have them."""
    found = list(model.classes.log_theta) if model.classes else []
    found += [model.marker.log_sd] if model.marker else []
    for family in sorted(model.covariates if with_covariates else [], key=lambda family: family.key):
        found += list(family.gaps) if isinstance(family, CumulativeLogit) else []
    return np.array(found, int)


class _Span:
    """The values that one of the alternative's predictors can take. Its baseline adds any sum of the `constants`."""

    def __init__(self, predictor: _Linear, fixed: dict[int, float], constants: Array | None) -> None:
        free = np.array([at not in fixed for at in predictor.index], bool)
        held = np.array([fixed.get(at, 0.0) for at in predictor.index])
        self.index, self.held = predictor.index[free], predictor.index[~free]
        self.offset = predictor.offset + predictor.columns @ held
        self.columns = np.hstack([predictor.columns[:, free], *([] if constants is None else [constants])])
        length = np.linalg.norm(self.columns, axis=0)
        self.inverse = np.linalg.pinv(self.columns / length, 1e-13) / length[:, None]

    def solve(self, values: Array, unit: float) -> Array | None:
        """The free coefficients, then any constants, that give `values`; None if there are none."""
        coefficients = self.inverse @ values
        error = np.max(abs(values - self.columns @ coefficients))
        return coefficients if error <= TOLERANCE * (unit + np.ptp(values)) else None


class Nesting:
    """The null as a part of the alternative; `NotNestedError` if it is none.

    Attributes
    ----------
    n_boundary : int
        How many of the alternative's free parameters the null puts at an end of their range.
    """

    def __init__(self, null: Aligned, alternative: Aligned) -> None:
        self.null, self.alternative = null, alternative
        self._require_same_tail()
        self._difference = family_difference(null, alternative)
        alike = self._difference is None
        self._effects, self._inner = NestedEffects(null, alternative), _predictors(null, alike)
        baseline = alternative.model.baseline
        inner, outer = (
            side.arrays.get(STRATUM, np.zeros(len(side.arrays["latency"]), int))
            for side in (null, alternative)
        )
        self._source = np.zeros(outer.max() + 1, int)
        self._source[outer] = inner
        if (self._source[outer] != inner).any():
            raise NotNestedError("its strata do not divide the null's")
        # The parameters that take up a constant in each stratum. A Cox baseline's jumps are not among them.
        self._levels = [baseline.level_index]
        if isinstance(baseline, Stratified):
            self._levels = [baseline.levels_of(at) for at in range(len(self._source))]
        # A straight line can take up a stretch of time, which a curve cannot.
        straight = isinstance(baseline, TimeSpline) and not isinstance(null.model.baseline, TimeSpline)
        if straight:
            self._levels = [baseline.index[:1]]
        absorbs = (
            straight
            or not (baseline.has_intercept or baseline.anchored)
            and not any(at in alternative.fixed for at in baseline.level_index)
        )
        constants = (
            1.0 * (outer[:, None] == np.arange(len(self._levels)))
            if baseline.has_density
            else np.ones((len(outer), 1))
        )
        self._spans = {
            title: _Span(predictor, alternative.fixed, constants if absorbs and title == "latency" else None)
            for title, predictor in _predictors(alternative, alike).items()
        }
        self._constraint = Constraint(null.model.layout, null.fixed)
        self._anywhere = self._constraint.restore(
            np.random.default_rng(0).uniform(0.3, 0.9, len(null.model.layout))
        )
        found = self.rewrite(self._anywhere)
        self.n_boundary = self._effects.on_boundary(found / alternative.model.layout.scale)

    def _require_same_tail(self) -> None:
        cured, stretch = [], []
        for side in (self.null, self.alternative):
            outcome, baseline = side.study.outcome.take(side.rows), side.model.baseline
            horizon = (
                side.model.horizons(outcome.stratum) if isinstance(side.model.structure, Mixture) else np.inf
            )
            cured.append(~outcome.event & (outcome.time >= horizon))
            tail = 1.0 if baseline.has_density else baseline.steps.stretch(outcome.time, outcome.stratum)
            stretch.append(np.where(cured[-1], 1.0, tail))
        if not (np.array_equal(cured[0], cured[1]) and np.allclose(stretch[0], stretch[1])):
            raise NotNestedError("fits with other tails or cure thresholds are not nested")

    def _baseline(self, params: Array) -> Rewritten:
        inner, outer = self.null.model.baseline, self.alternative.model.baseline
        found = rewrite_by_stratum(inner, params, outer, self._source)
        if found is None:
            names = [
                model_of(side.fit).internals.specification.baseline for side in (self.null, self.alternative)
            ]
            raise NotNestedError(f"{names[0]!r} is no case of {names[1]!r}")
        held = [place for place, at in enumerate(outer.index) if at in self.alternative.fixed]
        if (
            np.array_equal(outer.level_index, outer.index) and held
        ):  # the predictor makes up for a fixed hazard
            gap = self.alternative.fixed[outer.index[held[0]]] - found.params[held[0]]
            return Rewritten(found.params + gap, found.slope, found.shift - gap)
        return found

    def _lack(self, title: str) -> NotNestedError:
        inner, names = self._inner[title], self.null.model.layout.names
        lacking = [
            names[at].removeprefix(f"{self.null.model.layout.blocks[at]}_")
            for at, values in zip(inner.index, inner.columns.T)
            if at not in self.null.fixed and self._spans[title].solve(values, np.ptp(values) or 1.0) is None
        ]
        if lacking:
            return NotNestedError(
                f"its {title} lacks {listing(lacking)}, as a free term with the values that the null has"
            )
        return NotNestedError(f"its {title} cannot match the null's offsets, fixed values or intercept")

    def rewrite(self, x: Array) -> Array:
        """The alternative's `params` that give the same model as the null's internal parameters `x`."""
        model, fixed = self.alternative.model, self.alternative.fixed
        params = self.null.model.layout.to_user(x)
        params[list(self.null.fixed)] = list(self.null.fixed.values())
        baseline = self._baseline(params)
        effects = self._effects.place(x, baseline.slope)
        found = effects * model.layout.scale
        found[model.baseline.index] = baseline.params
        place_shapes(self.null, params, self.alternative, found)
        alike = self._difference is None
        found[_plain_parameters(model, alike)] = params[_plain_parameters(self.null.model, alike)]
        if self._difference is not None:
            positions, matched = matching_covariates(self.null, x, self.alternative, self._difference)
            found[positions] = matched[positions]
        settled = set(self._effects.undefined(effects))
        for title, inner in self._inner.items():
            span, values = self._spans[title], inner.columns @ params[inner.index] + inner.offset
            if title == "latency":
                values = baseline.slope * values + baseline.shift
            coefficients = span.solve(values - span.offset, inner.unit)
            if coefficients is None:
                raise self._lack(title)
            found[span.index] = coefficients[: len(span.index)]
            for levels, constant in zip(self._levels, coefficients[len(span.index) :]):
                found[levels] += constant * baseline.level_rate
            settled |= set(span.held)
        for at, value in fixed.items():
            if at not in settled and not _same_value(model, at, found[at], value):
                raise NotNestedError(f"it holds {model.layout.names[at]} at {value:g}, and the null does not")
            found[at] = value
        return found

    def _slopes(self, x: Array, positions: list[int]) -> Array:
        """How the alternative's parameters move with some of the null's, in columns; both are standardised."""
        slopes = np.zeros((len(self.alternative.model.layout), len(positions)))
        for place, at in enumerate(positions):
            step = _STEP * (np.arange(len(x)) == at)
            ahead, behind = (self.rewrite(self._constraint.restore(x + sign * step)) for sign in (1, -1))
            slopes[:, place] = (ahead - behind) / (2 * _STEP * self.alternative.model.layout.scale)
        return slopes

    @cached_property
    def _effect_positions(self) -> list[int]:
        return [at for at in self._constraint.free if self.null.model.layout.blocks[at] in _EFFECT_BLOCKS]

    @cached_property
    def dimension(self) -> int:
        """The null's free parameters, less any that `fixed=` leaves idle, as an SD of 0 does its rho."""
        free, effects = len(self._constraint.free), self._effect_positions
        if not (self.null.fixed and effects):
            return free
        return free - len(effects) + int(np.linalg.matrix_rank(self._slopes(self._anywhere, effects), 1e-6))

    @cached_property
    def df(self) -> int:
        return Nesting(self.alternative, self.alternative).dimension - self.dimension

    def restrictions(self) -> Array:
        """The gradients, in the alternative's `params`, of the `df` functions that the null holds constant."""
        layout, outer = self.null.model.layout, self.alternative.model.layout
        x = layout.to_internal(self.null.fit.internals.state.params)
        # An estimated SD may be 0, where a Cholesky root has no derivative.
        x[self._effect_positions] = self._anywhere[self._effect_positions]
        free = Constraint(outer, self.alternative.fixed).free
        across = np.linalg.svd(self._slopes(x, list(self._constraint.free))[free])[0][:, self.dimension :]
        gradients = np.zeros((across.shape[1], len(outer)))
        gradients[:, free] = across.T / outer.scale[free]
        return gradients


def _same_value(model: RowModel, at: int, found: float, held: float) -> bool:
    if model.layout.kinds[at] == "rho":
        return agree(np.sin(found), np.sin(held))
    scale = model.layout.scale[at]
    return agree(found / scale, (abs(held) if model.layout.kinds[at] == "sd" else held) / scale)


def _require_same_structure(null: RowModel, alternative: RowModel) -> None:
    if null.has_cure != alternative.has_cure:
        raise ValueError("Against cure=False the statistic is not chi-squared. Use cure_test.")
    # The horizon is judged by the rows that it affects.
    structures = [
        Mixture(model.structure.link) if isinstance(model.structure, Mixture) else model.structure
        for model in (null, alternative)
    ]
    if structures[0] != structures[1] or len(null.layout.block("theta")) != len(
        alternative.layout.block("theta")
    ):
        raise ValueError(
            "Fits with other structures, links, transforms or numbers of classes are not nested. Use compare_models."
        )


def nest(null: CureResults, alternative: CureResults) -> Nesting:
    """The nesting of two comparable fits, under whichever matching of their rows shows one."""
    _require_same_structure(null.internals.problem.model, alternative.internals.problem.model)
    errors = []
    for pair in alignments(null, alternative):
        try:
            return Nesting(*pair)
        except NotNestedError as error:
            errors.append(error)
    # The last matching is by content, so its reason does not rest on the rows' order.
    raise errors[-1] if errors else NotNestedError("its gaps or its visits belong to other rows")
