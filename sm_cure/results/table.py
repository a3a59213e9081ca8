"""The numbers and notes of a publication table, which the forest plot draws too."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_cure._types import LabelMap
from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, choose, count, listing, proportion
from sm_cure.inference.estimate import Estimate
from sm_cure.likelihood.structures import Mixture
from sm_cure.prediction.fitted import Fitted
from sm_cure.results import counts, meanings, summary
from sm_cure.results.labels import Labels
from sm_cure.results.publication import PublicationTable
from sm_cure.results.submodels import RESHAPING, Regression, regressions, without_estimate
from sm_cure.results.term_lines import Line, TermLines

if TYPE_CHECKING:
    from sm_cure.results.base import FittedModel

SUBMODELS = ("incidence", "latency", *RESHAPING, "membership", MARKER, "association")
_COLUMNS = ["n", "events", "measure", "estimate", "lower", "upper", "pvalue", "note"]
_COVARIANCES = {
    "HC0": "robust standard errors",
    "cluster": "cluster-robust standard errors",
    "imputation": "standard errors from multiple imputation",
}


def _measure(problem: Problem, block: str, kind: str | None, is_interaction: bool = False) -> str:
    """What a line's estimate is. `kind` is the kind of ratio, if it is one."""
    model = problem.model
    is_mixture = isinstance(model.structure, Mixture)
    if kind is None:
        if isinstance(model.structure, Mixture) and block == "incidence":
            return f"{model.structure.link} coefficient for being uncured"
        if block == "shape":
            return f"change in {model.layout.names[model.baseline.index[0]].removeprefix('baseline_')}"
        return {MARKER: "coefficient for the mean", "tvc": "change per unit of log time"}.get(
            block, "coefficient"
        )
    name = "ratio of " + kind.replace("ratio", "ratios", 1) if is_interaction else kind
    if block.startswith("class") and model.classes is not None:
        return f"{name} of class {block.removeprefix('class')} against class {len(model.classes.log_theta)}"
    if is_mixture and block == "latency":
        return f"{name} among the uncured"
    if kind.endswith("odds ratio"):
        return f"{name} of {'being uncured' if is_mixture else 'an event'}"
    return name


class _Builder:
    def __init__(self, results: FittedModel, labels: LabelMap | None, alpha: float) -> None:
        self.results, self.fit, self.problem = results, results.internals, results.internals.problem
        self.regressions, study = regressions(self.problem), self.problem.study
        names: list[Hashable] = [*SUBMODELS, *(each.block for each in self.regressions)]
        if isinstance(study, JointStudy):
            names += [study.marker, study.time]
        self.labels = Labels(labels, study, dict.fromkeys(names, ()))
        self.kinds, self.lacking = meanings.ratio_kinds(self.problem), without_estimate(self.fit)
        self.numbers = np.column_stack([results.params, results.conf_int(alpha)])
        self.held: list[int] = list(self.fit.fixed) if isinstance(self.fit, Estimate) else []

    def heading(self, block: str) -> str:
        if block.startswith("class"):
            default = f"{self.labels.name('membership', 'Membership')}, class {block.removeprefix('class')}"
            return self.labels.name(block, default)
        return self.labels.name(block, "Time-varying effects" if block == "tvc" else block.capitalize())

    def of_regression(self, regression: Regression) -> Iterator[dict[str, object]]:
        matrix = regression.matrix
        design = TermLines(matrix, self.problem.study, self.labels, counted=regression.submodel != MARKER)
        for term, columns in matrix.terms.items():
            for line in design.lines(term) if matrix.term_codes[term] else []:
                index = regression.index[list(line.columns)].ravel().tolist()
                kind = self.kinds[(index or regression.index[columns].ravel())[0]]
                row = self._row(regression.block, line, index, kind)
                if row["note"] == "curve":
                    constant = regression.constant_in(list(line.columns))
                    row["pvalue"] = self.results._joint_pvalue(index, constant)
                yield row

    def of_association(self, study: JointStudy) -> Iterator[dict[str, object]]:
        names = [name for part in study.random for name in part.predictor.matrix.names]
        for name, at in zip(names, self.problem.model.layout.block("association").tolist()):
            effect = "intercept" if name == "Intercept" else f"slope in {self.labels.variable(name)}"
            level = f"per unit {'added by its' if study.trajectory else 'of its'} random {effect}"
            line = Line(self.labels.variable(study.marker), level, (at,), None)
            yield self._row("association", line, [at], self.kinds[at])

    def _row(self, block: str, line: Line, index: list[int], kind: str | None) -> dict[str, object]:
        """`index` has the positions in `params` of the line's coefficients."""
        values, pvalue, note = np.full(3, np.nan), np.nan, ""
        if not index:
            values[0], note = 0, "reference"
        elif self.lacking[index].any():
            note = "not estimable"
        elif len(index) > 1:
            note = "curve"
        elif index[0] in self.held:
            values[0], note = self.numbers[index[0], 0], "fixed"
        else:
            values, pvalue = self.numbers[index[0]], self.results._joint_pvalue(index, np.zeros(1))
        with np.errstate(over="ignore"):
            values = values if kind is None else np.exp(values)
        study = self.problem.study
        n, events = (np.nan, np.nan) if line.rows is None else counts.patients_and_events(study, line.rows)
        measure = _measure(self.problem, block, kind, line.is_interaction)
        place = {"submodel": self.heading(block), "variable": line.variable, "level": line.level}
        return place | dict(zip(_COLUMNS, [n, events, measure, *values, pvalue, note]))


def _method(fit: Fitted) -> str:
    if not isinstance(fit, Estimate):
        if getattr(fit.state, "prior_only", False):
            return "Means and highest-density intervals of the coefficients under the prior alone."
        return "Posterior means and highest-density intervals of the coefficients; ratios are their exponentials."
    state = fit.state
    text = "Wald intervals and p-values"
    if state.priors is not None:
        text = "Posterior modes, with Wald intervals and p-values that include the prior"
    if state.cov_type in _COVARIANCES:
        text += f", with {_COVARIANCES[state.cov_type]}"
    return text + ("." if fit.t_degrees is None else f", by t on {fit.t_degrees:.10g} df.")


def _remarks(builder: _Builder, shown: list[Regression], table: pd.DataFrame) -> Iterator[str]:
    """What a reader needs in order not to misread the table."""
    study, model = builder.problem.study, builder.problem.model
    yield _method(builder.fit)
    if (study.outcome.weights != 1).any():
        yield "Counts are sums of weights."
    if study.strata is not None:
        yield f"Stratified by {listing(builder.labels.variable(code) for code in study.strata.parts)}."
    if study.people is not None:
        yield "A person is counted under every level that they had."
    if study.incomplete is not None:
        yield "Counts leave out the patients in whom a variable is missing; the estimates use them."
    if model.effects:
        yield "Effects are at given values of the random effects."
    if model.effects and not isinstance(study, JointStudy):
        counted = "rows of the data" if study.people is None else "people"
        yield f"N counts {counted}, not levels of {listing(each.name for each in study.factors)}."
    if hasattr(builder.results, "by_n_classes"):
        yield "The table is for the most probable number of classes."
    if any(each.block in RESHAPING for each in builder.regressions):
        yield (
            "A variable with a shape or time-varying term has no single ratio in the latency. Read its rows "
            "together: the first alone can change with the unit of time."
        )
    if (table["note"] == "curve").any():
        test = " Its p-value tests all its coefficients." if "pvalue" in table else ""
        yield f"A spline or polynomial has no single estimate.{test}"
    for each in shown:
        heading, matrix = builder.heading(each.block), each.matrix
        if matrix.constant.any() and not matrix.intercept:
            yield f"{heading} has no intercept, so a level's coefficient is its own value, not a difference."
        reads = [name for expression in matrix.expressions.values() for name in expression.variables]
        if shared := [builder.labels.name(name, name) for name in matrix.variables if reads.count(name) > 1]:
            yield f"{heading} has several functions of {listing(shared)}, whose rows must be read together."


def _chosen(submodels: str | Sequence[str] | None, known: list[str]) -> list[str]:
    if submodels is None:
        return known
    names = [choose("submodels", name, known) for name in np.atleast_1d(submodels).tolist()]
    if not names:
        raise ValueError(f"submodels is empty. Choose from {listing(known)}.")
    return list(dict.fromkeys(names))


def publication_table(
    results: FittedModel,
    submodels: str | Sequence[str] | None,
    labels: LabelMap | None,
    alpha: float,
    digits: int,
) -> PublicationTable:
    builder, study = _Builder(results, labels, proportion("alpha", alpha)), results.internals.problem.study
    known = list(dict.fromkeys(each.submodel for each in builder.regressions))
    if isinstance(study, JointStudy):
        known.append("association")
    rows: list[dict[str, object]] = []
    shown: list[Regression] = []
    for name in _chosen(submodels, known):
        own = [each for each in builder.regressions if each.submodel == name]
        rows += itertools.chain(*map(builder.of_regression, own))
        shown += own
        if name == "association" and isinstance(study, JointStudy):
            rows += builder.of_association(study)
    if not rows:
        raise NotAvailableError("There is nothing to show: there are no coefficients besides intercepts.")
    table = PublicationTable(rows).set_index(["submodel", "variable", "level"])
    is_bayesian = not isinstance(builder.fit, Estimate)
    if is_bayesian:
        table = table.drop(columns="pvalue")
    table.attrs = {
        "interval": f"{100 * (1 - alpha):g}% {'CrI' if is_bayesian else 'CI'}",
        "digits": count("digits", digits, 0),
        "footnotes": [*_remarks(builder, shown, table), *summary.worded(results.notes)],
    }
    return table
