"""What the coefficients mean: the heading of each block, and what kind of ratio each one's exponential is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure.design.joint_study import JointStudy
from sm_cure.design.linked import linked_columns
from sm_cure.design.matrices import Matrix
from sm_cure.design.study import Study
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.baselines import Gompertz
from sm_cure.likelihood.spline import SplineBaseline
from sm_cure.likelihood.structures import Mixture, Transformed
from sm_cure.likelihood.transforms import HAZARDS, ODDS

_NET = {"hazard ratio": "excess hazard ratio", "odds ratio": "net odds ratio", "time ratio": "net time ratio"}
"""With a background hazard, a model describes only the excess over it."""


@dataclass(frozen=True)
class _Meaning:
    """A block's heading, and for each of its parameters the kind of ratio, or None."""

    heading: str
    ratios: list[str | None]


def _variables(study: Study, submodel: str) -> set[str]:
    """The columns that a submodel reads, in its terms, its offsets or its random slopes."""
    predictors = [part.predictor for part in study.random if part.submodel == submodel]
    return {name for predictor in [study.predictors[submodel], *predictors] for name in predictor.variables}


def _reads(matrix: Matrix, names: set[str]) -> list[bool]:
    """For each column of a design, whether it is made from any of the named columns of the table."""
    found = np.zeros(len(matrix.names), bool)
    for term, columns in matrix.terms.items():
        found[columns] = any(
            names & {*matrix.expressions[code].variables} for code in matrix.term_codes[term]
        )
    return found.tolist()


def _also_in(study: Study, submodel: str, other: str) -> list[bool]:
    """For each column of one submodel, whether changing it means changing the other submodel too."""
    matrix = study.predictors[submodel].matrix
    return _reads(matrix, linked_columns(study.frame, matrix.variables, _variables(study, other)))


def _moves(study: Study, matrix: Matrix) -> list[bool]:
    return _reads(matrix, study.moving_columns if isinstance(study, JointStudy) else set())


def _net(problem: Problem, ratio: str) -> str:
    return ratio if problem.study.outcome.background is None else _NET.get(ratio, ratio)


def _direction(problem: Problem) -> str:
    return f"positive = {'later' if problem.model.baseline.effect == 'time' else 'earlier'} events"


def _intensity_ratio(problem: Problem, submodel: str, moves: bool = False) -> str:
    """What a factor on the intensity dA(t) is, where S = exp(-G(A)). One that `moves` in time does not scale A."""
    structure = problem.model.structure
    assert isinstance(structure, Transformed)
    if structure.transform == HAZARDS:
        return _net(problem, "hazard ratio")
    if structure.transform == ODDS and not moves:
        return _net(problem, "odds ratio")
    return "theta ratio" if submodel == "incidence" and not moves else "intensity ratio"


def _regression(heading: str, matrix: Matrix, ratios: list[str] | None) -> _Meaning:
    """An intercept is no ratio, and nor are the columns that stand in for one."""
    if matrix.constant.any() and not matrix.intercept:
        heading += "; with no intercept, a level's row is its own value, not a difference"
    return _Meaning(
        heading, [ratios[at] if ratios and not level else None for at, level in enumerate(matrix.constant)]
    )


def _common(ratios: list[str], matrix: Matrix, usual: str, general: str) -> str:
    """The `usual` kind of ratio if it holds for every row of a block, and otherwise one that always does."""
    return (
        usual
        if all(ratio == usual for ratio, level in zip(ratios, matrix.constant) if not level)
        else general
    )


def _mixture(problem: Problem, link: str) -> dict[str, _Meaning]:
    incidence, latency = (problem.study.predictors[key].matrix for key in ("incidence", "latency"))
    scale, own = {
        "logit": ("log odds", "odds ratio"),
        "cloglog": ("cloglog", "ratio of -log(cure rate)"),
    }.get(link, (link, None))
    ratio = _net(problem, f"{problem.model.baseline.effect} ratio")
    return {
        "incidence": _regression(
            f"Incidence: {scale} of being uncured; positive = fewer cures",
            incidence,
            [own] * len(incidence.names) if own else None,
        ),
        "latency": _regression(
            f"Latency: log {ratio} among the uncured; {_direction(problem)}",
            latency,
            [ratio] * len(latency.names),
        ),
    }


def _promotion_incidence(problem: Problem) -> _Meaning:
    """A factor on theta is a hazard or an odds ratio only while F stays as it is."""
    study, matrix = problem.study, problem.study.predictors["incidence"].matrix
    ratios = [
        "theta ratio" if shared else _intensity_ratio(problem, "incidence", moves)
        for shared, moves in zip(_also_in(study, "incidence", "latency"), _moves(study, matrix))
    ]
    general = "intensity ratio" if "intensity ratio" in ratios else "theta ratio"
    ratio = _common(ratios, matrix, _intensity_ratio(problem, "incidence"), general)
    return _regression(f"Incidence: log {ratio}; positive = more uncured, fewer cures", matrix, ratios)


def _promotion_latency(problem: Problem) -> _Meaning:
    """F is not the survival of any patients. Only stretching it, at the same theta, does the same to theirs."""
    study, matrix, effect = (
        problem.study,
        problem.study.predictors["latency"].matrix,
        problem.model.baseline.effect,
    )
    general = f"{effect} ratio of the promotion times"
    ratios = [general] * len(matrix.names)
    if effect == "time" and not (isinstance(study, JointStudy) and study.time_varying):
        shared = _also_in(study, "latency", "membership" if problem.model.classes else "incidence")
        ratios = [general if both else _net(problem, "time ratio") for both in shared]
    return _regression(f"Latency: log {general}; {_direction(problem)}", matrix, ratios)


def _latency_ratio(problem: Problem, moves: bool = False) -> str:
    """The kind of ratio in a model with no cure fraction."""
    model = problem.model
    if model.baseline.effect == "time":
        return _net(problem, "time ratio")
    if model.baseline.effect != "hazard":
        is_plain = model.structure == Transformed(HAZARDS) and not moves
        return _net(problem, "odds ratio") if is_plain else "baseline odds ratio"
    return _intensity_ratio(problem, "latency", moves)


def _latency_alone(problem: Problem) -> _Meaning:
    matrix = problem.study.predictors["latency"].matrix
    ratios = [_latency_ratio(problem, moves) for moves in _moves(problem.study, matrix)]
    ratio = _common(ratios, matrix, _latency_ratio(problem), "intensity ratio")
    gompertz = isinstance(problem.model.baseline.parts[0], Gompertz)
    cured = "with nobody cured unless the shape is negative" if gompertz else "with nobody cured"
    return _regression(f"Latency: log {ratio}, {cured}; {_direction(problem)}", matrix, ratios)


def _association(problem: Problem, study: JointStudy, target: str) -> _Meaning:
    ratios: list[str | None] = []
    for part in study.random:
        for varies in _moves(study, part.predictor.matrix):
            moves = varies and study.trajectory
            ratios.append(
                _latency_ratio(problem, moves)
                if target == "latency"
                else _intensity_ratio(problem, target, moves)
            )
    unit = "unit that a random effect adds to the marker" if study.trajectory else "unit of random effect"
    return _Meaning(f"Association: change in the {target} predictor per {unit}", ratios)


def _meanings(problem: Problem) -> dict[str, _Meaning]:
    """The blocks that can hold ratios. A variable that also changes the curve's shape has no single ratio."""
    found, latency = _with_one_shape(problem), problem.study.predictors["latency"]
    own = found["latency"]
    if problem.model.baseline.effect == "probit":
        heading = f"Latency: change in the probit of an event; {_direction(problem)}"
        own = _Meaning(heading, [None] * len(own.ratios))
    reshaping = [matrix for _, matrix in latency.tvc] + ([] if latency.shape is None else [latency.shape])
    if variables := {name for matrix in reshaping for name in matrix.variables}:
        shared = _reads(
            latency.matrix, linked_columns(problem.study.frame, latency.matrix.variables, variables)
        )
        note = f"; with a {'tvc' if latency.tvc else 'shape'} term too, a variable has no single ratio"
        own = _Meaning(
            own.heading + note, [None if both else ratio for both, ratio in zip(shared, own.ratios)]
        )
    return found | {"latency": own}


def _with_one_shape(problem: Problem) -> dict[str, _Meaning]:
    model, study = problem.model, problem.study
    if isinstance(model.structure, Mixture):
        return _mixture(problem, model.structure.link)
    found = {"latency": _promotion_latency(problem) if model.has_cure else _latency_alone(problem)}
    if "incidence" in model.coefficients:
        found["incidence"] = _promotion_incidence(problem)
    if model.marker is not None and isinstance(study, JointStudy):
        found["association"] = _association(problem, study, model.marker.target)
    if model.classes is not None:
        last, matrix = len(model.classes.log_theta), study.predictors["membership"].matrix
        for k in range(1, last):
            heading = f"Membership: log odds of class {k} against class {last}, the highest risk"
            found[f"class{k}"] = _regression(heading, matrix, ["odds ratio"] * len(matrix.names))
    return found


def ratio_kinds(problem: Problem) -> list[str | None]:
    """For each parameter, what its exponential is a ratio of, if anything. Random effects are held constant."""
    layout = problem.model.layout
    kinds: list[str | None] = [None] * len(layout)
    for block, meaning in _meanings(problem).items():
        for at, ratio in zip(layout.block(block), meaning.ratios, strict=True):
            kinds[at] = ratio
    return kinds


def headings(problem: Problem) -> dict[str, str]:
    """The heading of each block of parameters."""
    model, cuts = problem.model, ", ".join(f"{cut:.4g}" for cut in problem.model.baseline.cuts)
    found = {block: meaning.heading for block, meaning in _meanings(problem).items()}
    found["baseline"] = (
        f"Baseline: intervals cut at {cuts}" if cuts and problem.study.strata is None else "Baseline"
    )
    if isinstance(model.baseline, SplineBaseline):
        own, *others = (", ".join(f"{t:.4g}" for t in np.exp(basis.knots)) for basis in model.baseline.bases)
        found["baseline"] = f"Baseline: the spline's slopes in log time; knots at {own}"
        knots = " and at ".join(dict.fromkeys(others))
        found["tvc"] = f"Time-varying effects: change in the spline's slopes; knots at {knots}"
    found["shape"] = "Shape: change in the baseline's first parameter"
    found["longitudinal"] = "Longitudinal: change in the marker's mean"
    found["theta"] = "Classes: log theta; a class's cure rate is exp(-theta)"
    for family in model.covariates:
        found[family.key] = f"Covariate model for {family.response.name.strip('()')}: {family.meaning}"
    for family in model.missingness:
        found[family.key] = f"Missingness model: log odds of {family.response.name}"
    return found
