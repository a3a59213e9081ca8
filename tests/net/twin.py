"""A fit's twin: the same model, rebuilt from public outputs, which answers by averaging over draws."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .curve import QUANTITIES, Curve
from .other_causes import Ageing
from .patients import Design, Model, columns_of, just_before
from .unseen import Draws, Unseen, effect_label

STEP = 1e-5


@dataclass(frozen=True)
class Values:
    """Quantities under each parameter set: (set, quantity).

    `own_variance` is the posterior variance of a cluster's own values. NaN means no standard error is defined.
    `own` then has, for each quantity, the posterior draws of that value and their weights: (set, draw).
    """

    by_set: np.ndarray
    own_variance: np.ndarray | float = 0.0
    are_times: bool = False
    own: list = field(default_factory=list)

    @classmethod
    def joined(cls, parts):
        by_set = np.hstack([part.by_set for part in parts])
        variances = [np.broadcast_to(part.own_variance, part.by_set.shape) for part in parts]
        return cls(
            by_set, np.hstack(variances), parts[0].are_times, [each for part in parts for each in part.own]
        )


def point_estimate(fit, design):
    """All that the fit estimated, as one Series."""
    parts = [fit.params]
    if design.steps is not None:
        equal_parts = fit.baseline["jump"].to_numpy() / np.bincount(design.jump_rows)
        parts.append(pd.Series(np.log(equal_parts[design.jump_rows])).rename(lambda k: f"log jump {k}"))
    if design.is_reml:
        effects = fit.random_effects["estimate"]
        design.effect_positions = {label: at for at, label in enumerate(effects.index)}
        parts.append(effects.reset_index(drop=True).rename(lambda k: f"predicted {k}"))
    return pd.concat(parts)


def posterior_draws(fit):
    """With an unknown number of classes, evenly spaced draws of each number, in proportion to its chance."""
    if not hasattr(fit, "by_n_classes"):
        return fit.draws
    ends = np.round(fit.n_classes_probabilities["posterior"].cumsum() * len(fit.draws))
    counts = np.diff(ends, prepend=0).astype(int)
    parts = zip(fit.by_n_classes.values(), counts)
    return pd.concat([each.draws.iloc[np.arange(n) * len(each.draws) // max(n, 1)] for each, n in parts])


class Twin:
    """`sets` are posterior draws, or the estimate followed by a step in each direction that `covariance` has."""

    def __init__(self, design, sets, spacing, shift, covariance=None):
        self.design, self.covariance, self.model = design, covariance, Model(design, sets)
        self.unseen = Unseen(self.model, spacing, shift)
        self.is_posterior = covariance is None and len(sets) > 1

    def estimate(self, values):
        if not self.is_posterior:
            return values.by_set[0]
        return np.median(values.by_set, axis=0) if values.are_times else values.by_set.mean(axis=0)

    def std_err(self, values):
        """The spread over draws, or the delta method by finite differences; with the cluster's own variance."""
        own = np.broadcast_to(values.own_variance, values.by_set.shape)
        if self.is_posterior:
            return np.sqrt(values.by_set.var(axis=0, ddof=1) + own.mean(axis=0))
        gradient = (values.by_set[1:] - values.by_set[0]) / STEP
        return np.sqrt(np.sum(gradient * (self.covariance @ gradient), axis=0) + own[0])

    # Predictions

    def predict(self, new, which, times, options):
        columns, first = self.design.patients_in(new)
        rows = ({name: values[[at]] for name, values in columns.items()} for at in range(len(first)))
        return Values.joined([self._predict_row(row, which, times, options) for row in rows])

    def _predict_row(self, row, which, times, options):
        design = self.design
        mode = options.get("effects", "population" if design.is_joint else "typical")
        draws, parts = self._completed(row, which, options), 1
        if design.is_joint and (mode == "cluster" or "visits" in options):
            known, given = self._given_visits(row, options)
            return self._read(draws.cross(known), which, times, options | {"given": given})
        if mode == "population":
            draws = self.unseen.with_new_effects(draws, design.factors)
        if mode == "cluster":
            known, unnamed = self._cluster(row)
            draws, parts = self.unseen.with_new_effects(known.cross(draws), unnamed), len(known)
        return self._read(draws, which, times, options, parts)

    def _completed(self, columns, which, options):
        draws = self.unseen.completed(columns)
        if "risk_class" in options and which != "class_probability":
            draws = draws.take(np.flatnonzero(draws.columns["class"] == options["risk_class"]))
        return draws.normalised()

    def _read(self, draws, which, times, options, parts=1):
        """A quantity of the draws' average curve. Each of the `parts` is one value of a cluster's effects."""
        curve, crosses = Curve(self.model, draws, options), QUANTITIES[which].crosses
        values = curve.answer(which, times)
        if crosses:
            return Values(
                values, self._own_variance_of_time(curve, crosses, values[0], parts), are_times=True
            )
        if parts == 1 or self.model.size == 1:
            return Values(values)
        own, weight = self._own_values(curve, which, times, parts)
        return Values(
            values,
            _moments(own, weight).own_variance,
            own=[(own[:, :, at], weight[:, :, 0]) for at in range(own.shape[2])],
        )

    def _own_values(self, curve, which, times, parts):
        """The quantity at each value of a cluster's effects (set, part, time), and those values' weights."""
        curves = Curve(self.model, curve.draws, curve.options, parts)
        own = curves.answer(which, times).reshape(self.model.size, parts, -1)
        weight = curves.at_given.reshape(self.model.size, parts, 1)
        weight = weight / weight.sum(axis=1, keepdims=True)
        return np.where(weight > 1e-12, own, 0), weight

    def _own_variance_of_time(self, curve, crosses, time, parts):
        """That of the curve, over its squared slope. At a jump there is no slope, and so no standard error."""
        if self.is_posterior:
            return np.nan if parts > 1 else 0.0
        at_jump = np.isclose(time, [self.design.threshold, curve.given], rtol=1e-8).any()
        if self.design.steps is not None or at_jump or np.isinf(time).any():
            return np.nan
        if parts == 1 or self.model.size == 1:
            return 0.0
        slope = np.diff(curve.answer(crosses, time * [1 - 1e-4, 1 + 1e-4])[0]) / (2e-4 * time)
        return _moments(*self._own_values(curve, crosses, time, parts)).own_variance / slope**2

    def _cluster(self, row):
        """Posterior draws of the effects that a row names, and the factors that it leaves unnamed."""
        design = self.design
        innermost = max(at for at, name in enumerate(design.factors) if name in row)
        named, unnamed = design.factors[: innermost + 1], design.factors[innermost + 1 :]
        rows = np.flatnonzero(design.rows[named[-1]] == row[named[-1]])
        source, ahead = rows[0], 0
        if design.ar1 and not unnamed:
            orders = design.rows[design.order][rows]
            wanted = row[design.order][0] if design.order in row else orders.max() + 1
            ahead = max(wanted - orders.max(), 0)
            source = rows[orders == wanted - ahead][0]
        draws = self.unseen.posterior_of_row(source)
        if not design.is_reml:
            keys = [f"draw of {name}" for name in named]
            draws = draws.merged(keys + ["draw of ar1"] if design.ar1 and not unnamed else keys)
        effects = {effect: values for effect, values in draws.effects.items() if effect.factor in named}
        draws = Draws({}, draws.weight, effects)
        if ahead:
            sd, rho = self.model.ar1()
            draws = replace(draws, effects=effects | {design.ar1: effects[design.ar1] * rho**ahead})
            innovation = replace(design.ar1, term="Intercept", factor="innovation")
            draws = self.unseen.with_normal(draws, innovation, sd * np.sqrt(1 - rho ** (2 * ahead))).likely()
        return draws, unnamed

    def _given_visits(self, row, options):
        """A subject's effects given the visits up to `given`, which is returned too."""
        design, visits = self.design, options.get("visits")
        if visits is None:
            visits, at = design.options["visits"], np.flatnonzero(design.rows["id"] == row["id"])
            row = {name: values[at] for name, values in design.rows.items()}
        visits = {name: visits[name].to_numpy()[visits["id"].to_numpy() == row["id"]] for name in ("t", "y")}
        given = options.get("given", visits["t"].max())
        seen = {name: values[visits["t"] <= given] for name, values in visits.items()}
        prior = self.unseen.factor("id", self.unseen.spacing)
        weight = prior.weight * np.exp(self.unseen.marker_likelihood(Draws.of(row).cross(prior), seen))
        return replace(prior, weight=weight / weight.sum(axis=1, keepdims=True)).likely(), given

    def standardize(self, new, which, times, options, setting, weights=None):
        """`new` is None for the fitted rows, or an array of their positions for some of them."""
        design, fitted = self.design, not isinstance(new, pd.DataFrame)
        rows = design.rows["row"] if new is None else new
        if fitted:
            rows = rows[~design.continues[rows]]
            columns = {name: values[rows] for name, values in design.rows.items()}
        else:
            columns, rows = design.patients_in(new)
        # Without an id, the start of a start-stop row is no delayed entry.
        entered = weights is None and design.entry_column in columns and design.person in (None, *columns)
        if weights is None:
            weights = design.weights if fitted else np.ones(len(new))
        weights = weights[rows]
        if entered and design.has_life_table:
            weights = weights * np.exp(
                columns["smr"] * Ageing(columns).cumulative(columns[design.entry_column])
            )
        if entered and not (fitted and design.modelled):
            weights = weights / self._survival_of_each(columns, columns[design.entry_column])
        # A setting moves the chances of the classes, but not the gaps.
        if fitted and design.modelled:
            draws = self._gaps_given_all_data
            draws = draws.take(np.flatnonzero(np.isin(draws.columns["row"], rows)))
            if entered:  # each way to fill the gaps had its own chance to enter
                alive = self._survival_of_each(draws.columns, draws.columns[design.entry_column])
                draws = replace(draws, weight=draws.weight / alive)
        else:
            draws = self._completed(columns if design.modelled else _set(columns, setting), which, options)
        draws = Draws(_set(draws.columns, setting), draws.weight * draws.spread(np.atleast_2d(weights)))
        if design.factors and options.get("effects") != "typical":
            draws = self.unseen.with_new_effects(draws, design.factors)
        return self._read(draws, which, times, options)

    @functools.cached_property
    def _gaps_given_all_data(self):
        parts = [self.unseen.posterior(unit).merged(["record"]) for unit in range(len(self.unseen.units))]
        columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
        draws = Draws(columns | {"owner": columns["row"]}, np.hstack([part.weight for part in parts]))
        return draws.take(np.argsort(columns["row"], kind="stable"))

    def _survival_of_each(self, columns, times, with_missingness=False):
        """Each row's survival to a time of its own, averaged over all that is unseen: (set, row)."""
        draws = self.unseen.completed(columns, with_missingness).normalised()
        if self.design.factors:
            draws = self.unseen.with_new_effects(draws, self.design.factors)
        alive = draws.patients(self.model).survival(times[draws.columns["owner"]][None, :, None])[:, :, 0]
        return draws.sums(draws.weight * alive)

    def baseline_distribution(self, times):
        design, t = self.design, np.asarray(times)[None, None]
        eta = self.model.params.get("latency_Intercept", 0.0)
        latency = self.model.latency(t, eta, np.arange(len(design.levels))[None, :, None])
        if design.has_cure and not design.is_mixture:
            found = self.model.promotion(*latency)[0]
        else:
            found = np.where(t >= design.threshold, 1, -np.expm1(-latency[0]))
        return Values(found.reshape(len(found), -1))

    def cox_baseline(self):
        """The running sum at each stratum's own steps."""
        each = [
            self.model.at_step(self.model.total, t[None, None], at)
            for at, t in enumerate(self.design.own_steps)
        ]
        return Values(np.concatenate(each, axis=2)[:, 0])

    def marker_trajectory(self, new, times, options):
        parts = []
        for at in range(len(new)):
            row = {name: values[[at]] for name, values in columns_of(new).items()}
            if "visits" in options:
                known, given = self._given_visits(row, options)
            else:
                known, given = self.unseen.factor("id", self.unseen.spacing), options.get("given", 0.0)
            draws = Draws.of(row).cross(known)
            patients = draws.patients(self.model)
            weight = draws.weight[:, :, None] * patients.survival(np.full((1, 1, 1), given))
            parts.append(_moments(patients.marker(np.asarray(times)[None, None]), weight))
        return Values.joined(parts)

    # The fitted rows

    def _posterior_means(self, function):
        """Each fitted row's posterior mean of a function of the draws: (set, row)."""
        found = np.zeros((self.model.size, len(self.design.data)))
        for unit, rows in enumerate(self.unseen.units):
            draws = self.unseen.posterior(unit)
            found[:, rows] = draws.sums(np.where(draws.weight > 1e-14, draws.weight * function(draws), 0))
        return found

    def cured_probability(self):
        def cured(draws):
            patients = draws.patients(self.model)
            return patients.outcome_likelihood(cured_only=True) / patients.outcome_likelihood()

        return Values(self._posterior_means(cured)[:, self.design.last])

    def posterior_class_probability(self, k):
        return Values(self._posterior_means(lambda draws: draws.columns["class"] == k))

    def posterior_mean_of(self, name):
        return Values(self._posterior_means(lambda draws: draws.columns[name]))

    def cumulative_hazards(self, effects):
        """Each fitted row's, from its entry to its exit. A tied event may have lived through part of its jump."""
        design = self.design

        def up_to(times):
            if effects == "cluster":
                return self._posterior_means(lambda draws: self._own_cumulative_hazard(draws, times))
            return -np.log(self._survival_of_each(design.rows, times, with_missingness=True))

        found = up_to(design.time)
        if design.ties != "breslow":
            before = up_to(just_before(design.time))
            found = np.where(design.event, before + self._within_jump(found - before), found)
        return Values(found if design.entry is None else found - up_to(design.entry))

    def _within_jump(self, rise):
        design = self.design
        if design.ties == "grouped":  # the mean of a unit exponential variable that is below the rise
            return 1 - np.nan_to_num(rise / np.expm1(rise))
        columns = {name: values[None, :, None] for name, values in design.rows.items()}
        return (
            rise
            * self.model.at_step(self.model.share, design.time[None, :, None], design.stratum_of(columns))[
                :, :, 0
            ]
        )

    def efron_jumps(self):
        """The logs of the jumps that solve their score equations, scaled so that each tie keeps its sum.

        Jump j of a tie of d is one over the risks of those at risk, less j / d of the tie's own.
        """
        design, model = self.design, self.model
        risk = design.weights * self._posterior_means(lambda draws: draws.patients(model).relative_risk())[0]
        times, own = design.jump_times[:, None], design.jump_strata[:, None] == design.stratum_of(design.rows)
        at_risk = own & (times <= design.time) & (design.entry is None or design.entry < times)
        tied, ties = at_risk & design.event & (times == design.time), design.jump_rows
        gone = (np.arange(len(ties)) - np.searchsorted(ties, ties)) / np.bincount(ties)[ties]
        jumps = 1 / (at_risk @ risk - gone * (tied @ risk))
        sums = model.at_step(model.jumps, times[None], design.jump_strata[None, :, None]).ravel()
        return np.log(sums * jumps / np.bincount(ties, jumps)[ties])

    def _own_cumulative_hazard(self, draws, times):
        """Given the effects. Gaps follow the covariate and missingness models, whatever the outcome."""
        design = self.design
        if not design.modelled:
            time = times[draws.columns["row"]][None, :, None]
            return -np.log(draws.patients(self.model).survival(time)[:, :, 0])
        keys = ["owner", *(f"draw of {name}" for name in design.factors)]
        code = np.ravel_multi_index(
            [draws.columns[key] for key in keys], [draws.columns[k].max() + 1 for k in keys]
        )
        _, first, alike = np.unique(code, return_index=True, return_inverse=True)
        rows = {name: values[draws.columns["row"][first]] for name, values in design.rows.items()}
        filled = self.unseen.completed(rows, with_missingness=True).normalised()
        effects = {
            effect: values[:, first[filled.columns["owner"]]] for effect, values in draws.effects.items()
        }
        time = times[filled.columns["row"]][None, :, None]
        alive = replace(filled, effects=effects).patients(self.model).survival(time)[:, :, 0]
        return -np.log(filled.sums(filled.weight * alive))[:, alike]

    def effects_of(self, rows):
        """The labels of these rows' effects, each with one row that has it."""
        design = self.design
        effects = [*design.effects, *([design.ar1] if design.ar1 else [])]
        return {effect_label(design, effect, row): (effect, row) for effect in effects for row in rows}

    def random_effects(self, rows, add_fixed=False):
        parts = []
        for effect, row in self.effects_of(rows).values():
            draws = self.unseen.posterior_of_row(row)
            fixed = self.model.params.get(f"{effect.submodel}_{effect.term}", 0.0) if add_fixed else 0.0
            parts.append(_moments(draws.effects[effect][:, :, None] + fixed, draws.weight[:, :, None]))
        return Values.joined(parts)

    def fitted_marker(self, visits):
        """The marker's mean at each visit, without and with the subject's posterior mean effects."""
        design = self.design
        rows = pd.Index(design.rows["id"]).get_indexer(visits["id"])
        columns = {name: values[rows] for name, values in design.rows.items()}
        means = {
            e: self._posterior_means(lambda draws, e=e: draws.effects[e])[:, rows] for e in design.effects
        }
        t = visits["t"].to_numpy()[None, :, None]
        levels = [Draws(columns, None, effects).patients(self.model).marker(t) for effects in ({}, means)]
        return Values(np.hstack(levels)[:, :, 0])

    def log_likelihoods(self):
        """Of each independent unit: (set, unit)."""
        return self.unseen.log_likelihoods()


def _set(columns, setting):
    """A value that is set holds along the whole of a path."""
    return columns | {
        key: np.full(len(columns[key]), value)
        for name, value in setting.items()
        for key in columns
        if key.split()[0] == name
    }


def _moments(values, weight):
    weight = weight / weight.sum(axis=1, keepdims=True)
    mean = np.sum(weight * values, axis=1)
    return Values(mean, np.sum(weight * (values - mean[:, None]) ** 2, axis=1))


class Twins:
    """A fit's twin on two lattices, half a step apart, whose difference bounds the error of either.

    `stepped` also gives standard errors. It is None if they need the twin's own information matrix, as those
    of a Cox baseline do, and that would take more than `effort` evaluations of a patient's likelihood.
    """

    def __init__(self, variant, fit, effort):
        self.variant, self.fit, self.effort, self.design = variant, fit, effort, Design(variant, fit)
        self.shift = np.random.default_rng(0).uniform(0, 0.5)
        self.is_bayes = hasattr(fit, "draws")
        self.sets = posterior_draws(fit) if self.is_bayes else point_estimate(fit, self.design).to_frame().T
        self.is_exact = not (self.design.factors or self.design.modelled)
        for _ in range(5 if self.design.ties == "efron" else 0):  # the fit reports only each tie's sum
            self.sets.loc[:, self.sets.columns.str.startswith("log jump")] = self.twin(
                self.sets
            ).efron_jumps()
        self.first = self.twin(self.sets)
        self.second = self.first if self.is_exact else self.twin(self.sets, offset=0.5)

    def twin(self, sets, covariance=None, offset=0.0):
        return Twin(self.design, sets, self.variant.spacing, self.shift + offset, covariance)

    def _moved(self, steps, names):
        steps = pd.DataFrame(steps, columns=names).reindex(columns=self.sets.columns, fill_value=0.0)
        return steps + self.sets.iloc[0]

    @functools.cached_property
    def stepped(self):
        if self.is_bayes:
            return self.first
        covariance = self.fit.cov_params() if self.design.steps is None else self.own_covariance
        if covariance is None:
            return None
        steps = STEP * np.eye(len(covariance) + 1, len(covariance), -1)
        return self.twin(self._moved(steps, covariance.index), covariance.to_numpy())

    @functools.cached_property
    def own_covariance(self):
        """From second differences of the twin's log-likelihood, or for REML of the penalised one."""
        design, names = self.design, list(self.sets.columns[np.isfinite(self.sets.iloc[0])])
        if design.steps is not None and design.has_cure and not design.is_mixture:
            for at in np.unique(design.jump_strata, return_index=True)[1]:
                names.remove(f"log jump {at}")  # each stratum's jumps are scaled to sum to 1
        variances = [name for name in names if name.startswith("random_")] if design.is_reml else []
        names = [name for name in names if name not in variances]
        size, h = len(names), 1e-3
        if size**2 * self._cost() > self.effort or (design.is_reml and design.ar1):
            return None
        i, j = np.triu_indices(size, 1)
        directions = h * np.vstack([np.eye(size), np.eye(size)[i] + np.eye(size)[j]])
        up, down = (self._log_likelihoods(sign * directions, names) for sign in (1, -1))
        curvature = np.sum(up + down - 2 * self._log_likelihoods(np.zeros((1, size)), names), axis=1) / h**2
        hessian = np.diag(curvature[:size])
        hessian[i, j] = hessian[j, i] = (curvature[size:] - curvature[i] - curvature[j]) / 2
        covariance = np.linalg.inv(-hessian)
        if self.fit.cov_type != "nonrobust":
            scores = (up - down)[:size].T / (2 * h)
            if self.fit.cov_type != "cluster" and not design.factors:
                scores = scores / np.sqrt(design.weights)[:, None]
            if together := design.groups or design.person:
                rows = [unit[0] for unit in self.first.unseen.units] if design.factors else slice(None)
                scores = pd.DataFrame(scores).groupby(design.rows[together][rows]).sum().to_numpy()
            covariance = covariance @ scores.T @ scores @ covariance
        every = [*names, *variances]
        covariance = pd.DataFrame(covariance, names, names).reindex(
            index=every, columns=every, fill_value=0.0
        )
        covariance.loc[variances, variances] = self.fit.cov_params().loc[variances, variances]
        return covariance

    def _cost(self):
        """About how many patients' likelihoods one evaluation takes."""
        design = self.design
        lattices = 0 if design.is_reml else len(design.effects) + (design.ar1 is not None)
        records = len(self.first.unseen.completed(design.rows))
        cells = len(self.first.design.breaks) + 100 * (design.steps is None) if design.trajectory else 1
        return records * (10.5 / self.variant.spacing) ** lattices * cells

    def _log_likelihoods(self, steps, names):
        found, cost = [], self._cost() / len(self.first.unseen.units)
        for some in np.array_split(steps, min(len(steps), 1 + int(len(steps) * cost / 200_000))):
            twin = self.twin(self._moved(some, names))
            units = twin.log_likelihoods()
            if self.design.is_reml:  # whose variants have independent effects
                sds = [
                    f"random_{sub}_{factor}_{term}_sd"
                    for sub, factor, term, _ in self.design.effect_positions
                ]
                units = np.hstack(
                    [units, -((twin.model.predicted / self.fit.params[sds].to_numpy()) ** 2) / 2]
                )
            found.append(units)
        return np.vstack(found)
