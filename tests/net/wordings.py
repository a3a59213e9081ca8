"""Other ways to state one model and its data. None may change any output."""

import io
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import sm_cure

from . import other_causes, splines

TIME_COLUMNS = ["time", "gap", "entry", "lower", "upper", "t"]
FORMULA_OPTIONS = ["cure", "latency", "membership", "longitudinal", "shape"]
LONG_TABLES = ["visits", "time_varying"]
COPY = 10_000
"""What each further copy of a person adds to their id."""
HAZARD_SCALE = ["cox", "exponential", "weibull", "gompertz"]


@dataclass(frozen=True)
class Wording:
    """The variant `source` restated as `variant`, with what is needed to put the same questions to it.

    `origin` is the position of each of its rows among the original ones, and `unit` the length of the original
    time unit in its own. The columns in `logged` hold the exponentials of their original values. If `split`, rows are
    cut in two.
    """

    source: object
    variant: object
    origin: np.ndarray
    unit: float = 1.0
    logged: tuple = ()
    relabelled: bool = False
    saved: bool = False
    split: bool = False

    @classmethod
    def plain(cls, variant, **changes):
        return cls(variant, variant.but(**changes) if changes else variant, np.arange(len(variant.data)))

    def fit(self, original):
        """`original` is the fit of the plain wording."""
        fit = original if self.variant is self.source else self.variant.fit()
        if not self.saved:
            return fit
        file = io.BytesIO()
        fit.save(file)
        return sm_cure.load(io.BytesIO(file.getvalue()))

    def table(self, frame):
        """An original table of patients, visits or changes, in this wording."""
        if frame is None:
            return None
        if self.split:
            frame = _cut_in_two(frame, self.source)[0]
        frame = _logs_undone(_in_unit(frame, self.unit), self.logged)
        if self.relabelled:
            frame = frame[frame.columns[::-1]].set_axis([f"row {at // 2}" for at in range(len(frame))][::-1])
        return frame

    def index_of(self, new):
        """That of a prediction: the table's own, or its people if it has their paths."""
        if self.variant.options.get("id") in new and "entry" in new:
            return pd.Index(np.unique(new["person"]))
        return new.index

    def levels(self, at):
        return {name: list(np.exp(values)) if name in self.logged else values for name, values in at.items()}

    def options(self, options):
        powers = {"given": 1, "bandwidth": 1, "background_hazard": -1}
        found = options | {
            name: options[name] * self.unit ** powers[name]
            for name in powers
            if not isinstance(options.get(name), str | None)
        }
        if "discount" in options and not _has_life_table(self.source):  # a table says how long a year is
            found["discount"] = (1 + options["discount"]) ** (1 / self.unit) - 1
        return found | {name: self.table(options[name]) for name in LONG_TABLES if name in options}

    def original_rows(self, values):
        """An output that has a value per fitted row, for each of the original rows."""
        assert values.index.equals(self.variant.data.index), "the output is not on the data's index"
        if self.split:  # it adds up over the pieces
            return values.groupby(self.origin).sum()
        return values.iloc[np.unique(self.origin, return_index=True)[1]]

    def original_people(self, values):
        """The same for an output that has a value per person. A copy's id is above every original one."""
        if "id" not in self.variant.options:
            return self.original_rows(values)
        assert values.index.equals(self.index_of(self.variant.data)), "the output is not on the ids"
        return values[values.index < COPY]


def _in_unit(frame, unit):
    if unit == 1:
        return frame
    changed = {name: frame[name] * unit for name in TIME_COLUMNS if name in frame}
    return frame.assign(**changed, **{name: frame[name] / unit for name in ["background"] if name in frame})


def _logs_undone(frame, names):
    return frame.assign(**{name: np.exp(frame[name]) for name in names if name in frame}) if names else frame


def _each_table(variant, change):
    long = {name: change(variant.options[name]) for name in LONG_TABLES if name in variant.options}
    return variant.but(data=change(variant.data), **long)


def _has_life_table(variant):
    return not isinstance(variant.options.get("background_hazard"), str | None)


def _with_knots(variant, knots, boundary, tvc):
    """A spline variant with other knots. `tvc` has those of each variable."""

    def rewrite(formula):
        return re.sub(
            r"tvc\((\w+), [^)]*\)", lambda term: f"tvc({term[1]}, {np.array(tvc[term[1]]).tolist()})", formula
        )

    old = variant.options["baseline"]
    latency = {"latency": rewrite(variant.options["latency"])} if "latency" in variant.options else {}
    spline = sm_cure.Spline(knots, old.scale, boundary, old.flat_tail)
    return variant.but(formula=rewrite(variant.formula), baseline=spline, **latency)


def in_days(wording):
    """Any time unit."""
    unit, variant = 365.25, wording.variant
    variant = _each_table(variant, lambda frame: _in_unit(frame, unit))
    if "cure_threshold" in variant.options:
        variant = variant.but(cure_threshold=variant.options["cure_threshold"] * unit)
    cuts = getattr(variant.options.get("baseline"), "cuts", None)
    if isinstance(cuts, tuple):
        variant = variant.but(baseline=sm_cure.Piecewise(np.array(cuts) * unit))
    if isinstance(spline := variant.options.get("baseline"), sm_cure.Spline):

        def scaled(knots):
            return knots if isinstance(knots, int | None) else np.array(knots) * unit

        tvc = splines.tvc_terms(variant.formula + variant.options.get("latency", ""))
        tvc = {name: scaled(knots) for name, knots in tvc.items()}
        variant = _with_knots(variant, scaled(spline.knots), scaled(spline.boundary), tvc)
    if _has_life_table(variant):
        variant = variant.but(background_hazard=other_causes.match("days"))
    return replace(wording, variant=variant, unit=unit)


def shuffled(wording):
    """Any order of rows and columns, and an index of text that repeats."""

    def order(frame):
        return np.random.default_rng(len(frame)).permutation(len(frame))

    def shuffle(frame):
        return frame.iloc[order(frame), ::-1].set_axis([f"label {at % 7}" for at in range(len(frame))])

    variant = _each_table(wording.variant, shuffle)
    return replace(wording, variant=variant, origin=wording.origin[order(variant.data)], relabelled=True)


def as_expressions(wording):
    """An expression is its stored column: the treatment becomes np.log(trt), and the event `event == "yes"`."""
    variant = wording.variant
    name = "z1" if "z1" in variant.data else "trt"

    def rewrite(formula):
        left, right = formula.split("~")
        return (
            left.replace("event)", "event == 'yes')") + "~" + re.sub(rf"\b{name}\b", f"np.log({name})", right)
        )

    formulas = {
        key: rewrite(text) for key in FORMULA_OPTIONS if isinstance(text := variant.options.get(key), str)
    }
    data = _logs_undone(variant.data, [name]).assign(event=np.where(variant.data["event"], "yes", "no"))
    return replace(
        wording, variant=variant.but(formula=rewrite(variant.formula), data=data, **formulas), logged=(name,)
    )


def _repeated(wording, counts, weights):
    """Each row `counts` times. Copies are new people, with the same visits or start-stop rows."""
    variant = wording.variant
    rows = np.repeat(np.arange(len(counts)), counts)
    data, long = variant.data.iloc[rows].reset_index(drop=True), {}
    if "id" in variant.options:
        data["person"] += COPY * data.groupby(rows).cumcount()
    if "visits" in variant.options:
        own = data["id"].to_numpy()
        data["id"] = own + COPY * data.groupby("id").cumcount()
        links = pd.DataFrame({"id": own, "copy": data["id"]})
        for name in set(LONG_TABLES) & set(variant.options):
            long[name] = variant.options[name].merge(links).drop(columns="id").rename(columns={"copy": "id"})
    variant = variant.but(data=data.assign(share=weights), weights="share", **long)
    return replace(wording, variant=variant, origin=wording.origin[rows])


def takes_weights(variant):
    return "ar1" not in variant.formula


def reweighted(wording):
    """Weights are repeated rows. Those of a weighted variant are repeated; others are split into weighted parts."""
    data, column = wording.variant.data, wording.variant.options.get("weights")
    if column is not None:
        return _repeated(wording, data[column].to_numpy(), 1.0)
    counts = np.random.default_rng(0).choice([1, 1, 1, 2, 4], len(data))
    if "id" in wording.variant.options:
        counts = counts[pd.factorize(data["person"])[0]]
    return _repeated(wording, counts, np.repeat(1 / counts, counts))


def _outcome_names(variant):
    return re.match(r"Surv\((.*?)\)", variant.formula)[1].split(", ")


def _cut_in_two(frame, variant):
    """The table with most rows cut in two, some just as others have events; and where each piece comes from."""
    *entry, time, event = _outcome_names(variant)
    if time not in frame or ("id" in variant.options and not {"person", "entry"} <= {*frame}):
        return frame, None  # these rows are no paths
    if "id" not in variant.options:
        frame = frame.assign(person=np.arange(len(frame)), entry=frame.get("entry", 0.0) if entry else 0.0)
    rng, events = np.random.default_rng(len(frame)), variant.data[time][variant.data[event] == 1]
    start, stop = frame["entry"].to_numpy(), frame[time].to_numpy()
    cut = np.where(rng.random(len(frame)) < 0.5, rng.uniform(start, stop), rng.choice(events, len(frame)))
    inside = (start < cut) & (cut < stop)
    early = frame.assign(**{time: cut, event: 0})[inside]
    late = frame.assign(entry=np.where(inside, cut, start))
    return pd.concat([late, early], ignore_index=True), np.append(
        np.arange(len(frame)), np.flatnonzero(inside)
    )


def can_be_split(variant):
    """Start-stop rows need a hazard-scale baseline and exact times. Two runs of a sampler differ by chance."""
    baseline = variant.options.get("baseline", "cox")
    on_hazards = baseline in HAZARD_SCALE or getattr(baseline, "scale", None) == "hazard"
    return (
        variant.model in (sm_cure.CureMixture, sm_cure.CurePromotionTime)
        and (on_hazards or isinstance(baseline, sm_cure.Piecewise))
        and not re.search("Interval|ar1", variant.formula)
        and "covariates" not in variant.options
        and not {"draws", "method"} & {*variant.fitting}
    )


def split_rows(wording):
    """A row is its two halves, as the start-stop rows of one person. This law is applied by itself."""
    variant = wording.variant
    data, origin = _cut_in_two(variant.data, variant)
    formula = re.sub(r"Surv\((entry, )?", "Surv(entry, ", variant.formula)
    return replace(
        wording, variant=variant.but(formula=formula, data=data, id="person"), origin=origin, split=True
    )


def saved(wording):
    """A fit is its saved copy."""
    return replace(wording, saved=True)


LAWS = {
    "weights": reweighted,
    "time unit": in_days,
    "expressions": as_expressions,
    "row order": shuffled,
    "saved copy": saved,
    "split rows": split_rows,
}


def restated(design, variant, fit, laws):
    changes = {}
    is_piecewise = isinstance(variant.options.get("baseline"), sm_cure.Piecewise)
    if "weights" in laws and is_piecewise and "stratum" not in fit.baseline:
        # Quantiles of fractions of rows are not those of whole rows, so keep the fit's cuts.
        changes["baseline"] = sm_cure.Piecewise(fit.baseline["start"].iloc[1:])
    wording = Wording.plain(variant, **changes)
    if "weights" in laws and design.spline and "weights" not in variant.options:  # and likewise its knots
        (knots,), tvc = design.knots, {name: own[1:-1] for name, own in design.tvc.items()}
        wording = replace(wording, variant=_with_knots(variant, knots[1:-1], design.spline.boundary, tvc))
    for name in laws:
        wording = LAWS[name](wording)
    return wording


def laws_for(variant):
    """Those that apply together. Two runs of a sampler differ by chance, so only its saved copy is the same."""
    if "draws" in variant.fitting:
        return ["saved copy"]
    return [name for name in LAWS if name != "split rows" and (name != "weights" or takes_weights(variant))]
