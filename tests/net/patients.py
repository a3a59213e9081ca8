"""A model under several sets of parameters, and the survival of patients of whom everything is known.

Arrays have up to three axes: (parameter set, patient, time). The sets are posterior draws, or an estimate and
small steps away from it, so that all of them see the same random numbers.
"""

import functools
import re
from dataclasses import dataclass

import numpy as np

from sm_cure import Spline

from . import formulas, other_causes, paths, splines

FOR_EVER = np.full((1, 1, 1), np.inf)


def columns_of(frame):
    return {name: frame[name].to_numpy() for name in frame}


def just_before(t):
    return t * (1 - 1e-9)


def _argument(function, formula):
    found = re.search(rf"{function}\((\w+)", formula)
    return found and found[1]


@functools.cache
def _compiled(term):
    return compile(re.sub(r"^(\w+)\[T\.(\w+)\]$", r"(\1 == '\2')", term), term, "eval")


def term_value(term, columns):
    """A column of the design from its name, such as `x`, `np.log(time)`, `stage[T.b]` or `trt:x`."""
    value = 1.0
    for factor in [] if term == "Intercept" else term.split(":"):
        value = value * eval(_compiled(factor), {"np": np}, columns)
    return value


@dataclass(frozen=True)
class Effect:
    """One random effect. That of an AR(1) term has the `term` "ar1", and the log of a gamma frailty "gamma"."""

    submodel: str
    factor: str
    term: str

    @property
    def prefix(self):
        return f"random_{self.submodel}_{self.factor}_{self.term}"


class Design:
    """What the user wrote, and the times at which the fitted baseline changes."""

    def __init__(self, variant, fit):
        self.options, self.formula, self.kind = variant.options, variant.formula, variant.model.__name__
        self.data = variant.data
        self.rows = columns_of(variant.data) | {"row": np.arange(len(variant.data))}
        self.has_cure = self.options.get("cure") is not False
        self.is_mixture = self.kind == "CureMixture" and self.has_cure
        self.is_joint = self.kind == "CureJoint"
        self.is_reml = getattr(fit, "method", None) == "reml"
        self.threshold = self.options.get("cure_threshold", np.inf)
        self.changes = self.options.get("time_varying")
        self.trajectory = self.options.get("association") == "trajectory"

        self.ties = self.options.get("ties", "breslow")
        self.groups = _argument("cluster", self.formula) or variant.fitting.get("cov_kwds", {}).get("groups")

        self._read_baseline(fit.baseline)
        self._read_outcome()
        self._read_people()
        self._read_spline()
        self._read_jumps(fit.baseline)
        self._read_effects(fit.params.index)
        self.modelled = [name for name in self.data if f"covariate_{name}_Intercept" in fit.params]
        self.has_cells = any(name.startswith("covariate_cell") for name in fit.params.index)
        if self.has_cells:
            self.modelled = ["trt", "x"]

    def _read_baseline(self, baseline):
        """`steps` are the times of any stratum's jumps. `own_steps` and `cuts` have an array for each stratum."""
        self.strata = _argument("strata", self.formula)
        self.levels = np.unique(self.rows[self.strata]) if self.strata else [None]
        self.suffixes = [f"[{self.strata}={level}]" if self.strata else "" for level in self.levels]
        tables = [own for _, own in baseline.groupby("stratum")] if "stratum" in baseline else [baseline]
        self.steps = np.unique(baseline["time"]) if "jump" in baseline else None
        self.own_steps = [own["time"].to_numpy() for own in tables] if "jump" in baseline else None
        self.cuts = [own["start"].to_numpy()[1:] for own in tables] if "start" in baseline else None

    def _read_spline(self):
        """`knots` has an array for each stratum, and `tvc` one for each variable."""
        request = self.options.get("baseline")
        self.spline, self.knots, self.tvc = request if isinstance(request, Spline) else None, [], {}
        self.is_anchored = bool(self.spline) and (request.flat_tail or request.scale == "time")
        if not self.spline:
            return
        time = (
            self.time if self.upper is None else np.where(self.event, (self.time + self.upper) / 2, self.time)
        )

        def placed(knots, rows):
            events = time[rows].repeat((self.weights * self.event)[rows].astype(int))
            return splines.place_knots(request, knots, events, time[rows].max(), self.threshold)

        strata = np.broadcast_to(self.stratum_of(self.rows), time.shape)
        self.knots = [placed(request.knots, strata == at) for at in range(len(self.levels))]
        terms = splines.tvc_terms(self.formula + self.options.get("latency", ""))
        self.tvc = {name: placed(knots, slice(None)) for name, knots in terms.items()}

    @functools.cached_property
    def shifted_by_unit(self):
        """The variables whose latency coefficient is their effect at time 1, because it changes with time."""
        if self.options.get("baseline") == "weibull":
            return re.findall(r"\w+", self.options.get("shape", ""))
        return [] if self.is_anchored else list(self.tvc)

    def stratum_of(self, columns):
        return np.searchsorted(self.levels, columns[self.strata]) if self.strata else 0

    def steps_among(self, columns):
        """The times at which a Cox baseline jumps for any of these patients."""
        if self.steps is None:
            return None
        return np.unique(np.concatenate([self.own_steps[at] for at in np.unique(self.stratum_of(columns))]))

    def _read_jumps(self, baseline):
        """Each jump's row of the baseline's table, time and stratum. Efron's rule has one for each event."""
        if self.steps is None:
            return
        strata = np.repeat(np.arange(len(self.levels)), [len(own) for own in self.own_steps])
        self.jump_rows = np.arange(len(baseline))
        if self.ties == "efron":
            tied = (self.time == baseline[["time"]].to_numpy()) & (
                self.stratum_of(self.rows) == strata[:, None]
            )
            self.jump_rows = self.jump_rows.repeat(((tied * self.event) @ self.weights).astype(int))
        self.jump_times, self.jump_strata = (
            baseline["time"].to_numpy()[self.jump_rows],
            strata[self.jump_rows],
        )

    def _read_people(self):
        """`first` and `last` are each person's rows. A row that `continues` is not a first one."""
        self.person, self.first, self.last = self.options.get("id"), self.rows["row"], self.rows["row"]
        if self.person:
            self.first, self.last = paths.ends(self.data, self.person, self.entry_column)
            self.rows |= paths.path_columns(self.data, self.person, self.entry_column)
        self.continues = ~np.isin(self.rows["row"], self.first)

    def patients_in(self, new):
        """The columns of a table's patients, and the row of each: with an id and a start, a person's first."""
        if not (self.person in new and self.entry_column in new):
            return columns_of(new), np.arange(len(new))
        first = paths.ends(new, self.person, self.entry_column)[0]
        columns = columns_of(new) | paths.path_columns(new, self.person, self.entry_column)
        return {name: values[first] for name, values in columns.items()}, first

    def table_of(self, rows):
        """These fitted rows; or with start-stop rows, all those of their people."""
        if not self.person:
            return self.data.iloc[rows]
        return self.data[self.data[self.person].isin(self.rows[self.person][rows])]

    def _read_outcome(self):
        function, arguments = re.match(r"(\w+)\((.*?)\)", self.formula).groups()
        names = arguments.split(", ")
        size = len(self.data)
        self.entry_column = names[0] if len(names) == 3 else None
        self.entry = self.rows[names[0]] if len(names) == 3 else None
        self.weights = self.rows.get(self.options.get("weights"), np.ones(size)).astype(float)
        if function == "Interval":
            self.time, self.upper = self.rows[names[0]], self.rows[names[1]]
            self.event = np.isfinite(self.upper)
        else:
            self.time, self.upper, self.event = self.rows[names[-2]], None, self.rows[names[-1]] == 1
        rates = self.options.get("background_hazard")
        self.has_life_table = not isinstance(rates, str | None)
        if self.has_life_table:
            self.background = self.rows["smr"] * other_causes.Ageing(self.rows).rate(self.time)
        else:
            self.background = self.rows.get(rates)

    def _read_effects(self, names):
        found = [re.fullmatch(r"random_([a-z]+)_([a-z]+)_(\w+)_sd", name) for name in names]
        effects = [Effect(*match.groups()) for match in found if match]
        self.effects = [effect for effect in effects if effect.term != "ar1"]
        self.ar1 = next((effect for effect in effects if effect.term == "ar1"), None)
        self.order = _argument("ar1", self.formula)
        self.has_gamma = any(effect.term == "gamma" for effect in effects)
        # From the outermost in.
        self.factors = sorted(
            {effect.factor for effect in effects}, key=lambda name: self.data[name].nunique()
        )

    def offsets(self, submodel):
        own = self.options.get({"incidence": "cure", "latency": "latency"}[submodel])
        inherits = submodel == "incidence" or self.kind != "CurePromotionTime" or not self.has_cure
        return re.findall(r"offset\((.*?)\)", own or (self.formula if inherits else ""))

    @functools.cached_property
    def breaks(self):
        """The times at which a survival curve jumps or bends."""
        changes = None if self.changes is None else self.changes["t"]
        parts = [self.steps, *(self.cuts or []), *self.knots, *self.tvc.values(), [self.threshold], changes]
        times = np.concatenate([np.asarray(part) for part in parts if part is not None])
        return np.unique(times[np.isfinite(times) & (times > 0)])


class Model:
    """A design with values for its parameters: a DataFrame that has a row per set.

    Beside the entries of `params`, a Cox baseline's columns are `log jump <k>`, and REML's predicted effects
    are `predicted <k>`. A set that has fewer classes than others has NaN for their parameters.
    """

    def __init__(self, design, sets):
        self.design, self.size = design, len(sets)
        names, values = list(sets.columns), sets.to_numpy()
        self.params = {name: values[:, at, None, None] for at, name in enumerate(names)}
        self.predicted = values[:, [name.startswith("predicted ") for name in names]]
        self.n_classes = sum(name.startswith("theta_log_") for name in names)
        self._blocks = {}
        if design.steps is not None:
            self._add_up(np.exp(values[:, [name.startswith("log jump ") for name in names]]))

    def _add_up(self, jumps):
        """Tables with the axes (set, stratum, steps passed).

        Under Efron's rule, an event has lived through a `share` of its time's jump: the mean of the tie's running
        sums. Its own jump is the tie's geometric mean, which is a `fraction` of the whole.
        """
        design = self.design
        self.jumps, self.share, self.fraction = np.zeros(
            (3, self.size, len(design.levels), len(design.steps) + 1)
        )
        for own in np.split(np.arange(jumps.shape[1]), np.flatnonzero(np.diff(design.jump_rows)) + 1):
            at = (
                slice(None),
                design.jump_strata[own[0]],
                1 + np.searchsorted(design.steps, design.jump_times[own[0]]),
            )
            self.jumps[at] = jumps[:, own].sum(axis=1)
            if design.ties == "efron":
                self.share[at] = jumps[:, own].cumsum(axis=1).mean(axis=1) / self.jumps[at]
                self.fraction[at] = np.exp(np.log(jumps[:, own]).mean(axis=1)) / self.jumps[at]
        if design.has_cure and not design.is_mixture:
            self.jumps = self.jumps / self.jumps.sum(axis=2, keepdims=True)
        self.total = np.cumsum(self.jumps, axis=2)

    def at_step(self, table, t, stratum):
        passed = np.searchsorted(self.design.steps, t, side="right")
        return table[np.arange(self.size)[:, None, None], stratum, passed]

    def linear(self, block, columns):
        if block not in self._blocks:
            names = [name for name in self.params if name.startswith(f"{block}_") and "log_sd" not in name]
            self._blocks[block] = {name.removeprefix(f"{block}_"): self.params[name] for name in names}
        return sum((slope * term_value(term, columns) for term, slope in self._blocks[block].items()), 0.0)

    def root(self, effects):
        """The Cholesky root of these effects' covariance: (set, effect, effect)."""
        root = np.zeros((self.size, len(effects), len(effects)))
        for i, effect in enumerate(effects):
            root[:, i, i] = self.params[f"{effect.prefix}_sd"].ravel()
            for j, earlier in enumerate(effects[:i]):
                name = f"{effect.prefix}_on_{earlier.term}"
                if name in self.params and (earlier.submodel, earlier.factor) == (
                    effect.submodel,
                    effect.factor,
                ):
                    root[:, i, j] = self.params[name].ravel()
        return root

    def ar1(self):
        """The marginal SD and the correlation: (set, 1)."""
        prefix = self.design.ar1.prefix
        return self.params[f"{prefix}_sd"][:, 0], np.sin(self.params[f"{prefix}_arcsin_rho"][:, 0])

    @functools.cached_property
    def anchor(self):
        """What the latency predictor is measured from: its mean over the events that have no gaps."""
        design = self.design
        if not design.is_anchored:
            return 0.0
        rows = design.event & design.data[design.modelled].notna().all(axis=1).to_numpy()
        columns = {name: values[None, rows, None] for name, values in design.rows.items()}
        each = self.linear("latency", columns) + np.zeros((1, rows.sum(), 1))
        return np.average(each, 1, design.weights[rows], keepdims=True)

    def _spline(self, params, stratum, columns):
        def slopes(term, factor=1.0):
            return [
                own * factor
                for name, own in params.items()
                if re.fullmatch(rf"{re.escape(term)}_slope_\d+", name)
            ]

        design = self.design
        terms = [(design.knots[stratum], slopes("baseline"))]
        for term in re.findall(r"^tvc_(.*)_slope_0$", "\n".join(params), re.MULTILINE) if columns else []:
            terms.append(
                (design.tvc[term.partition("[")[0]], slopes(f"tvc_{term}", term_value(term, columns)))
            )
        return splines.Sum(terms, design.spline.flat_tail)

    def _smooth(self, t, eta, stratum, columns):
        design, params = self.design, self.params
        if design.strata:
            params = {name.removesuffix(design.suffixes[stratum]): values for name, values in params.items()}
        if design.cuts is not None:
            return formulas.piecewise(t, eta, params, design.cuts[stratum])
        eta = eta + params.get("baseline_Intercept", 0.0)
        if design.spline:
            spline, level = self._spline(params, stratum, columns), params.get("baseline_level", 0.0)
            return splines.curves(t, eta - self.anchor, spline, design.spline.scale, level)
        if "shape" in design.options and columns:
            first = next(name for name in params if name.startswith("baseline_"))
            params = params | {first: params[first] + self.linear("shape", columns)}
        return formulas.PARAMETRIC[design.options["baseline"]](t, eta, params)

    def latency(self, t, eta, stratum, columns=None):
        """The baseline's cumulative hazard and hazard. Under Cox, the latter is the latest jump.

        `shape=` and `tvc` terms read the `columns`, which are 0 by default.
        """
        design = self.design
        if design.steps is None:
            each = [self._smooth(t, eta, at, columns) for at in range(len(design.levels))]
            return [np.choose(stratum, curves) for curves in zip(*each)] if design.strata else each[0]
        total, jump = (self.at_step(table, t, stratum) for table in (self.total, self.jumps))
        if design.is_mixture:
            end = np.array([own[-1] for own in design.own_steps])[stratum]
            tail = total * t / end if design.options.get("tail") == "exponential" else np.inf
            total = np.where(t > end, tail, total)
        return np.exp(eta) * total, np.exp(eta) * jump

    def promotion(self, cumulative, hazard):
        """F and its density, from the `latency`."""
        if self.design.steps is not None:
            return cumulative, hazard
        return -np.expm1(-cumulative), np.where(np.isinf(cumulative), 0, hazard * np.exp(-cumulative))


class Patients:
    """Patients with known covariates, class and random effects.

    `columns` holds arrays over the patients, and `effects` maps each `Effect` to an array (set, patient).
    """

    def __init__(self, model, columns, effects):
        self.model, self.design = model, model.design
        self.columns = {name: values[None, :, None] for name, values in columns.items()}
        self.effects = {effect: values[:, :, None] for effect, values in effects.items()}
        self.stratum, self.stretches = self.design.stratum_of(self.columns), paths.stretches(self.columns)
        self.moves = self.design.trajectory or self.design.changes is not None
        self.exposed = "incidence" if self.design.has_cure else "latency"
        if not self.moves:
            self.xi = self._predictor("incidence", self.columns)
        self.eta = (
            0.0 if self.moves and not self.design.has_cure else self._predictor("latency", self.columns)
        )

    def _predictor(self, submodel, columns):
        params = self.model.params
        value = self.model.linear(submodel, columns)
        for offset in self.design.offsets(submodel):
            value = value + term_value(offset, columns)
        for effect, own in self.effects.items():
            if effect.submodel == submodel:
                value = value + own * term_value(
                    "Intercept" if effect.term in ("ar1", "gamma") else effect.term, columns
                )
            if effect.submodel == "longitudinal" and submodel == self.exposed:
                weight = term_value(effect.term, columns) if self.design.trajectory else 1.0
                value = value + params[f"association_{effect.term}"] * own * weight
        for k in range(1, self.model.n_classes + 1) if submodel == "incidence" else []:
            value = value + np.nan_to_num(params[f"theta_log_{k}"]) * (columns["class"] == k)
        return value

    def _columns_at(self, t):
        """A changing covariate's value holds from just after its time until the next. Time stops with follow-up."""
        columns, changes = self.columns | {"t": np.minimum(t, self.design.time.max())}, self.design.changes
        if changes is not None:
            ids = self.columns["id"].ravel()
            per_subject = len(changes) // changes["id"].nunique()
            own = np.searchsorted(changes["id"].to_numpy(), ids)[:, None] + np.arange(per_subject)
            moments, doses = changes["t"].to_numpy()[own], changes["dose"].to_numpy()[own]
            columns["dose"] = doses[None, :, :1]
            for j in range(1, per_subject):
                columns["dose"] = np.where(
                    t > moments[None, :, j, None], doses[None, :, j, None], columns["dose"]
                )
        return columns

    def _along_path(self, curves, submodel, t):
        """What builds up as `curves(time, predictor, columns)` says, while that predictor follows the path."""
        parts = [
            (
                start,
                stop,
                functools.partial(curves, predictor=self._predictor(submodel, columns), columns=columns),
            )
            for start, stop, columns in self.stretches
        ]
        return paths.accrued(parts, t)

    def _latency(self, t):
        def curves(t, predictor, columns=self.columns):
            return self.model.latency(t, predictor, self.stratum, columns)

        return self._along_path(curves, "latency", t) if self.stretches else curves(t, self.eta)

    def _clock(self, t):
        return self.model.promotion(*self._latency(t)) if self.design.has_cure else self._latency(t)

    def _rate(self, t):
        return np.exp(self._predictor(self.exposed, self._columns_at(t)))

    def _accrued(self, start, stop):
        """The integral of exp(predictor) against F over a cell in which the predictor hardly moves."""
        middle = stop if self.design.steps is not None else (start + stop) / 2
        mass = self._clock(stop)[0] - self._clock(start)[0]
        return np.where(mass == 0, 0, self._rate(middle) * mass)

    @functools.cached_property
    def _edges(self):
        design, end = self.design, self.design.time.max()
        if design.steps is not None:
            return np.append(0, design.steps)
        edges = end * np.linspace(0, 1, 100 if design.trajectory else 2) ** 2
        if design.changes is not None:
            own = design.changes["id"].isin(self.columns["id"].ravel())
            edges = np.union1d(edges, design.changes["t"][own])
        return edges

    @functools.cached_property
    def _accrued_to_edges(self):
        cells = self._accrued(self._edges[None, None, :-1], self._edges[None, None, 1:])
        return np.pad(np.cumsum(cells, axis=2), [(0, 0), (0, 0), (1, 0)])

    def _exposure(self, t):
        """The argument of G, and its slope in time."""
        if self.moves:
            cell = np.searchsorted(self._edges, t, side="right") - 1
            whole = np.take_along_axis(self._accrued_to_edges, cell, axis=2)
            return whole + self._accrued(self._edges[cell], t), self._rate(t) * self._clock(t)[1]
        if not self.design.has_cure:
            return self._clock(t)

        def curves(t, predictor, columns=None):
            return [np.exp(predictor) * each for each in self._clock(t)]

        return self._along_path(curves, "incidence", t) if self.stretches else curves(t, self.xi)

    def curves(self, t):
        """Survival and the density at times of shape (set or 1, patient or 1, time)."""
        design = self.design
        if design.is_mixture:
            uncured = formulas.uncured_chance(design.options.get("link", "logit"), self.xi)
            cumulative, hazard = self._latency(t)
            waiting = np.where(t >= design.threshold, 0, uncured * np.exp(-cumulative))
            return 1 - uncured + waiting, np.where(waiting > 0, waiting * hazard, 0)
        exposure, speed = self._exposure(t)
        cumulative, slope = formulas.transform(design.options.get("transform", "hazards"), exposure)
        survival = np.exp(-cumulative)
        if not design.has_cure:
            survival = np.where(np.isinf(t), 0, survival)
        return survival, survival * slope * speed

    def survival(self, t):
        return self.curves(t)[0]

    def relative_risk(self):
        """What multiplies a Cox baseline under proportional hazards: (set, patient)."""
        return np.exp(self._predictor(self.exposed, self.columns))[:, :, 0]

    def marker(self, t):
        """The marker's level without its error."""
        columns = self.columns | {"t": t}
        level = self.model.linear("longitudinal", columns)
        return level + sum(own * term_value(effect.term, columns) for effect, own in self.effects.items())

    def _tied_event(self, time):
        """The likelihood of an event, under the rule for ties."""
        before, after = self.survival(just_before(time)), self.survival(time)
        if self.design.ties == "grouped":
            return before - after
        share, fraction = (
            self.model.at_step(own, time, self.stratum) for own in (self.model.share, self.model.fraction)
        )
        rise = np.log(before / after)
        return before * np.exp(-share * rise) * fraction * rise

    def outcome_likelihood(self, cured_only=False):
        """The likelihood of each patient's fitted row, or the part of it in which they are cured: (set, patient)."""
        design, row = self.design, self.columns["row"]
        time, event = design.time[row], design.event[row]
        if cured_only:
            survival, density = self.survival(FOR_EVER), 0.0
        else:
            survival, density = self.curves(time)
            density = density if design.ties == "breslow" else self._tied_event(time)
        if design.background is not None:
            density = density + design.background[row] * survival
        if design.upper is not None and not cured_only:
            upper = np.nan_to_num(design.upper[row])
            density = np.where(upper > time, survival - self.survival(upper), density)
        likelihood = np.where(event, density, survival)
        if design.person:  # the earlier rows account for the time before its start
            likelihood = likelihood / self.survival(design.entry[row] * design.continues[row])
        return np.nan_to_num(likelihood[:, :, 0]) if design.person else likelihood[:, :, 0]
