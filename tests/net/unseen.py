"""Weighted draws of what is unseen: random effects, gaps in covariates, and classes.

Normal variables are drawn as a randomly shifted lattice, a quasi-random design whose error falls exponentially
with its spacing. Discrete ones are listed. Data are conditioned on by importance weights.
"""

import functools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from . import formulas
from .patients import Effect, Patients

REACH = 5.6
PRIOR_SPACING = 0.7
GAP_SPACING = 0.38


@dataclass(frozen=True)
class Draws:
    """`columns` are arrays over the draws; `effects` and `weight` have the axes (set or 1, draw)."""

    columns: dict
    weight: np.ndarray
    effects: dict = field(default_factory=dict)

    @classmethod
    def of(cls, columns):
        size = len(next(iter(columns.values())))
        return cls(columns | {"owner": np.arange(size)}, np.ones((1, size)))

    def __len__(self):
        return self.weight.shape[1]

    def take(self, index):
        columns = {name: values[index] for name, values in self.columns.items()}
        return Draws(columns, self.weight[:, index], {key: b[:, index] for key, b in self.effects.items()})

    def cross(self, other):
        """Every pair of one of these and one of the other's, which change fastest."""
        first = self.take(np.repeat(np.arange(len(self)), len(other)))
        second = other.take(np.tile(np.arange(len(other)), len(self)))
        return Draws(
            first.columns | second.columns, first.weight * second.weight, first.effects | second.effects
        )

    def merged(self, keys):
        """One draw for each combination of these whole-number columns, with their total weight."""
        code = np.zeros(len(self), int)
        for key in keys:
            code = code * (self.columns[key].max() + 1) + self.columns[key]
        _, first, group = np.unique(code, return_index=True, return_inverse=True)
        return replace(self.take(first), weight=np.array([np.bincount(group, w) for w in self.weight]))

    def likely(self):
        return self.take(np.flatnonzero(self.weight.max(axis=0) > 1e-10))

    def sums(self, values):
        """The sum over each owner's draws, which are adjacent, along axis 1."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.columns["owner"], prepend=-1)), axis=1)

    def spread(self, values):
        """The reverse: each owner's value for each of its draws."""
        return values[:, np.cumsum(np.diff(self.columns["owner"], prepend=-1) != 0) - 1]

    def normalised(self):
        return replace(self, weight=self.weight / self.spread(self.sums(self.weight)))

    def patients(self, model):
        return Patients(model, self.columns, self.effects)


@functools.cache
def lattice(dimensions, spacing, shift):
    """Standard normal draws (draw, dimension), and their weights."""
    if not dimensions:
        return np.zeros((1, 0)), np.ones(1)
    line = spacing * (np.arange(-int(REACH / spacing) - 1, int(REACH / spacing) + 1) + shift)
    points = np.stack(np.meshgrid(*[line] * dimensions), axis=-1).reshape(-1, dimensions)
    points = points[np.linalg.norm(points, axis=1) < REACH]
    return points, special.softmax(-np.sum(points**2, axis=1) / 2)


class Unseen:
    """The draws for one model. `spacing` must resolve the narrowest posterior, in prior SDs."""

    def __init__(self, model, spacing, shift):
        self.model, self.design, self.spacing, self.shift = model, model.design, spacing, shift
        self._posteriors = {}

    def factor(self, name, spacing):
        """All of one factor's effects, from their prior."""
        effects = [effect for effect in self.design.effects if effect.factor == name]
        z, weight = lattice(len(effects), spacing, self.shift)
        values = self.model.root(effects) @ z.T
        if self.design.has_gamma and effects:
            values = formulas.log_gamma_frailty(self.model.root(effects), z.T)
        drawn = {effect: values[:, at] for at, effect in enumerate(effects)}
        return Draws({f"draw of {name}": np.arange(len(z))}, weight[None], drawn)

    def with_new_effects(self, draws, factors):
        """Add these factors' effects, from their prior.

        Those of a survival submodel add up to one normal variable, so one is drawn for each submodel.
        That is not so of a gamma frailty, or of a slope in a dose that changes.
        """
        design = self.design
        if design.is_joint:
            return draws.cross(self.factor(design.factors[0], PRIOR_SPACING))
        if factors and (design.has_gamma or any(effect.term == "dose" for effect in design.effects)):
            return draws.cross(self.factor(factors[0], self.spacing if design.has_gamma else PRIOR_SPACING))
        for submodel in ("incidence", "latency"):
            effects = [
                each for each in design.effects if each.submodel == submodel and each.factor in factors
            ]
            variance = 0.0
            if effects:
                terms = [draws.columns.get(effect.term, np.ones(len(draws))) for effect in effects]
                variance = np.sum((np.transpose(terms) @ self.model.root(effects)) ** 2, axis=2)
            if design.ar1 and design.ar1.submodel == submodel and design.ar1.factor in factors:
                variance = variance + self.model.ar1()[0] ** 2
            if np.any(variance):
                draws = self.with_normal(draws, Effect(submodel, "new", "Intercept"), np.sqrt(variance))
        return draws

    def with_normal(self, draws, effect, sd):
        """Add a normal effect whose SD has the axes (set, draw or 1)."""
        z, weight = lattice(1, PRIOR_SPACING / max(1, round(sd.max(), 1)), self.shift)
        values = np.broadcast_to(sd, (len(sd), len(draws)))[:, :, None] * z[:, 0]
        draws = draws.cross(Draws({}, weight[None]))
        return replace(draws, effects=draws.effects | {effect: values.reshape(len(sd), -1)})

    def completed(self, columns, with_missingness=False):
        """Rows with each gap filled, or with a class. The weights are joint with the observed covariates."""
        draws, model = Draws.of(columns), self.model
        if model.n_classes:
            draws = draws.cross(
                Draws({"class": 1 + np.arange(model.n_classes)}, np.ones((1, model.n_classes)))
            )
            return replace(draws, weight=self._class_chances(draws))
        if not self.design.modelled:
            return draws
        for name in self.design.modelled:
            draws = self._filled(draws, name)
        wide = {name: values[None, :, None] for name, values in draws.columns.items()}
        log_weight = self._log_covariate_density(wide)
        for name in self.design.modelled:
            if with_missingness and f"missingness_{name}_Intercept" in model.params:
                log_odds = model.linear(f"missingness_{name}", wide)
                log_weight = log_weight + formulas.log_bernoulli(wide[f"observed {name}"], log_odds)
        return replace(draws, weight=draws.weight * np.exp(log_weight[:, :, 0]))

    def _is_continuous(self, name):
        return any(key.startswith(f"covariate_{name}_log_sd") for key in self.model.params)

    def _filled(self, draws, name):
        if self._is_continuous(name):
            values, width = GAP_SPACING * (np.arange(-16, 18) + self.shift), GAP_SPACING
        else:
            values, width = np.array([0.0, 1.0]), 1.0
        missing = np.isnan(draws.columns[name])
        draws = draws.take(np.repeat(np.arange(len(draws)), np.where(missing, len(values), 1)))
        column = draws.columns[name].copy()
        gaps = np.isnan(column)
        column[gaps] = np.tile(values, missing.sum())
        columns = draws.columns | {name: column, f"observed {name}": ~gaps}
        return Draws(columns, draws.weight * np.where(gaps, width, 1))

    def _log_covariate_density(self, columns):
        model, params = self.model, self.model.params
        if self.design.has_cells:
            treated = columns["trt"] == 1
            mean = params["covariate_x_Intercept"] + params["covariate_x_cell[T.trt=1]"] * treated
            log_sd = np.where(
                treated, params["covariate_x_log_sd[trt=1]"], params["covariate_x_log_sd[trt=0]"]
            )
            cell = formulas.log_bernoulli(treated, params["covariate_cell[trt=1]_Intercept"])
            return cell + formulas.log_normal_density(columns["x"], mean, log_sd)
        total = 0.0
        for name in self.design.modelled:
            mean = model.linear(f"covariate_{name}", columns)
            if self._is_continuous(name):
                total = total + formulas.log_normal_density(
                    columns[name], mean, params[f"covariate_{name}_log_sd"]
                )
            else:
                total = total + formulas.log_bernoulli(columns[name], mean)
        return total

    def _class_chances(self, draws):
        model, count = self.model, self.model.n_classes
        wide = {name: values[None, ::count, None] for name, values in draws.columns.items()}
        logits = np.zeros((model.size, len(draws) // count, count))
        for k in range(count):
            logits[:, :, k : k + 1] = np.nan_to_num(model.linear(f"class{k + 1}", wide))
            logits[np.isnan(model.params[f"theta_log_{k + 1}"].ravel()), :, k] = -np.inf
        return special.softmax(logits, axis=2).reshape(model.size, -1)

    def marker_likelihood(self, draws, visits):
        """Of one subject's visits, for each draw: (set, draw), as a log."""
        visits = {name: values[~np.isnan(visits["y"])] for name, values in visits.items()}
        level = draws.patients(self.model).marker(visits["t"][None, None])
        return formulas.log_normal_density(visits["y"], level, self.model.params["residual_log_sd"]).sum(
            axis=2
        )

    @functools.cached_property
    def units(self):
        """The rows of each outermost cluster; without random effects, all rows together."""
        design = self.design
        if not design.factors:
            return [design.rows["row"]]
        keys = [*design.factors, *([design.order] if design.ar1 else [])]
        ordered = np.lexsort([design.rows[key] for key in reversed(keys)])
        return np.split(ordered, np.flatnonzero(np.diff(design.rows[keys[0]][ordered])) + 1)

    def posterior(self, unit):
        """For each row of a unit, draws of all that is unseen about it, weighted given all the data."""
        if unit not in self._posteriors:
            self._posteriors[unit] = self._condition(self.units[unit])[0]
        return self._posteriors[unit]

    def posterior_of_row(self, row):
        unit = next(at for at, rows in enumerate(self.units) if row in rows)
        draws = self.posterior(unit)
        return draws.take(np.flatnonzero(draws.columns["row"] == row))

    def log_likelihoods(self):
        """Of each outermost cluster, or of each row: (set, unit). REML's are at its predicted effects."""
        return np.concatenate([self._condition(rows, weigh=False)[1] for rows in self.units], axis=1)

    def _condition(self, rows, weigh=True):
        design, model = self.design, self.model
        records = self.completed({name: values[rows] for name, values in design.rows.items()}, True)
        records.columns["record"] = np.arange(len(records))
        if design.is_reml:
            draws = replace(records, effects=self._predicted_effects(rows))
            each = np.log(draws.patients(model).outcome_likelihood()) * design.weights[rows]
            return draws, each.sum(axis=1, keepdims=True)
        if design.ar1:
            z, weight = lattice(1, self.spacing, self.shift)
            chain = Draws(
                {"draw of ar1": np.arange(len(z))}, np.ones((1, len(z))), {design.ar1: model.ar1()[0] * z.T}
            )
            records = records.cross(chain)
        # A lone factor is the outer one, unless it has the AR(1) term.
        names = [None, None, *design.factors]
        outer, inner = names[-2:] if design.ar1 or len(design.factors) == 2 else (names[-1], None)
        outer, inner = self.factor(outer, self.spacing), self.factor(inner, self.spacing)
        draws = records.cross(replace(outer.cross(inner), weight=np.ones((1, len(outer) * len(inner)))))

        likelihood = draws.weight * draws.patients(model).outcome_likelihood()
        if design.is_joint:
            visits = design.options["visits"]
            own = visits["id"].to_numpy() == design.rows["id"][rows[0]]
            seen = {name: visits[name].to_numpy()[own] for name in ("t", "y")}
            likelihood = likelihood * np.exp(self.marker_likelihood(draws, seen))
        likelihood = np.maximum(likelihood, 1e-300).reshape(model.size, len(records), len(outer), len(inner))

        # Sum out what belongs to one row, then to one member of the cluster, then to the cluster.
        if design.ar1:
            within, by_row = self._along_chains(likelihood, rows)
        else:
            total = records.sums(likelihood)
            within, by_row = (
                likelihood / records.spread(total),
                np.log(total) * design.weights[rows, None, None],
            )
        if not design.factors:
            by_row = (by_row - self._log_entering(rows, outer))[:, :, 0, 0]
            return replace(draws, weight=within.reshape(model.size, -1)), by_row
        members = Draws(
            {"owner": np.unique(design.rows[design.factors[-1]][rows], return_inverse=True)[1]}, None
        )
        log_inner = members.sums(by_row) + np.log(inner.weight[0])
        by_member = _log_sum(log_inner, axis=3)
        log_outer = by_member.sum(axis=1, keepdims=True) + np.log(outer.weight[0])[:, None]
        log_likelihood = _log_sum(log_outer, axis=2)
        if not weigh:
            entering = self._log_entering(rows, outer).sum(axis=1, keepdims=True)
            entering = _log_sum(entering + np.log(outer.weight[0])[:, None], axis=2)
            return None, (log_likelihood - entering)[:, :, 0, 0]
        effects = np.exp(log_outer - log_likelihood + members.spread(log_inner - by_member))
        weight = within * records.spread(effects)
        return replace(draws, weight=weight.reshape(model.size, -1)).likely(), None

    def _log_entering(self, rows, effects):
        """Each row's log chance of being event-free at a delayed entry: (set, row, draw of the effects, 1).

        The covariate model is that of the population, so every modelled covariate is averaged over, seen or not.
        """
        design = self.design
        if design.entry is None:
            return np.zeros((1, 1, 1, 1))
        assert len(design.factors) < 2 and not design.ar1, "entry is for one factor"
        columns = {name: values[rows] for name, values in design.rows.items()}
        records = self.completed(columns | {name: np.full(len(rows), np.nan) for name in design.modelled})
        draws = records.normalised().cross(replace(effects, weight=np.ones((1, len(effects)))))
        entry = (design.entry * ~design.continues)[draws.columns["row"]]
        alive = draws.weight * draws.patients(self.model).survival(entry[None, :, None])[:, :, 0]
        alive = records.sums(alive.reshape(self.model.size, len(records), len(effects), 1))
        return np.log(np.maximum(alive, 1e-300)) * design.weights[rows, None, None]

    def _along_chains(self, likelihood, rows):
        """Each row's AR(1) effect given the patient's rows; and its log-likelihood given the earlier ones."""
        z, stationary = lattice(1, self.spacing, self.shift)
        rho = self.model.ar1()[1][:, :, None]
        step = special.softmax(-((z.T - rho * z) ** 2) / (2 * (1 - rho**2)), axis=2)  # (set, from, to)
        shape = likelihood.shape
        likelihood = likelihood.reshape(shape[0], len(rows), len(z), -1)
        first = np.diff(self.design.rows[self.design.ar1.factor][rows], prepend=np.nan) != 0
        past, future, by_row = np.empty_like(likelihood), np.ones_like(likelihood), []
        for at in range(len(rows)):
            before = stationary[:, None] if first[at] else step.transpose(0, 2, 1) @ past[:, at - 1]
            by_row.append(np.sum(before * likelihood[:, at], axis=1))
            past[:, at] = before * likelihood[:, at] / by_row[-1][:, None]
        for at in reversed(np.flatnonzero(~first)):
            future[:, at - 1] = step @ (likelihood[:, at] * future[:, at])
            future[:, at - 1] /= future[:, at - 1].max(axis=1, keepdims=True)
        both = past * future + 1e-300
        within = both / both.sum(axis=2, keepdims=True)
        return within.reshape(shape), np.log(np.stack(by_row, axis=1)).reshape(
            shape[0], len(rows), *shape[2:]
        )

    def _predicted_effects(self, rows):
        design, found = self.design, {}
        for effect in [*design.effects, *([design.ar1] if design.ar1 else [])]:
            at = [design.effect_positions[effect_label(design, effect, row)] for row in rows]
            found[effect] = self.model.predicted[:, at]
        return found


def effect_label(design, effect, row):
    """A fitted row's effect, as `random_effects` labels it."""
    term = f"ar1[{design.rows[design.order][row]}]" if effect.term == "ar1" else effect.term
    return effect.submodel, effect.factor, term, design.rows[effect.factor][row]


def _log_sum(values, axis):
    top = values.max(axis=axis, keepdims=True)
    return top + np.log(np.exp(values - top).sum(axis=axis, keepdims=True))
