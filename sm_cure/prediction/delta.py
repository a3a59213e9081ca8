"""The delta method for predictions, and the further spread of a cluster's own curve."""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.inference.covariance import Covariance
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Mixture, Transformed
from sm_cure.likelihood.transforms import HAZARDS
from sm_cure.prediction.cluster_limits import covering
from sm_cure.prediction.intervals import Estimates, wald_estimates
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.patients import ByNode, Patients
from sm_cure.prediction.quantities import Curves
from sm_cure.prediction.questions import CURVES, LIFELONG, Question

_NEGLIGIBLE = 1e-13


def standard_errors(found: Linearised, covariance: Covariance) -> Array:
    assert found.gradient is not None
    variance = covariance.variance(found.gradient.params.reshape(found.value.size, -1), found.gradient.steps)
    return np.where(np.isfinite(found.value), np.sqrt(variance).reshape(found.value.shape), np.nan)


def _cure_scale(model: RowModel) -> str:
    """The scale on which the cure rate is linear in the coefficients, where there is one."""
    structure = model.structure
    if isinstance(structure, Mixture):
        return {"probit": "probit", "cloglog": "survival"}.get(structure.link, "chance")
    assert isinstance(structure, Transformed)
    return "survival" if structure.transform == HAZARDS else "chance"


def _scale(model: RowModel, question: Question) -> str:
    if question.which == "cure":
        return _cure_scale(model)
    if question.which == "life_years_lost" and question.background is not None:
        return (
            "real" if (question.background.smr < 1).any() else "positive"
        )  # a healthy cohort can gain years
    return (CURVES | LIFELONG).get(question.which, "chance")


def node_chances(patients: Patients, point: Point, given: Array | None) -> Array:
    """The weight of each node of each patient's effects, given survival to `given` too."""
    log = patients.effects.nodes(point, slice(0, patients.size), False).weights.log
    if given is not None:
        each = ByNode(patients, point)
        start = given if len(given) == 1 else np.repeat(given, each.nodes, axis=0)
        log = log + each.curve(point, "survival", start).value.reshape(log.shape)
    chances = special.softmax(log, axis=1)
    return np.where(chances > _NEGLIGIBLE, chances, 0)


def at_each_node(patients: Patients, question: Question, point: Point) -> Array:
    """The answer if the patients' effects were at one node, with the shape (patients, nodes, times)."""
    each = ByNode(patients, point)
    values = (
        Curves(each, question.take(np.repeat(np.arange(patients.size), each.nodes)), point).answer().value
    )
    return values.reshape(patients.size, each.nodes, -1)


def curve_estimates(
    patients: Patients, question: Question, point: Point, covariance: Covariance
) -> Estimates:
    """Any quantity but a crossing, with its error."""
    if patients.effects.uncertain and question.times is not None:
        limits.NODE_VALUES.require(question.times.shape[1], patients.effects.count(point), bytes_each=40)
    found = Curves(patients, question, point, True).answer()
    value, std_err, span = found.value, standard_errors(found, covariance), np.ones(1)
    scale = _scale(patients.model, question)
    if scale == "restricted":  # as a share of the most that it could be
        assert question.times is not None
        scale, span = "chance", np.maximum(question.times - question.start, 1e-300)
        value, std_err = np.minimum(value / span, 1), std_err / span
    if patients.effects.uncertain:
        own, chances = at_each_node(patients, question, point), node_chances(patients, point, question.given)
        gamma = patients.model.effects[0].kind == "gamma"
        estimates = covering(value, std_err, own / span[..., None, :], chances, scale, gamma)
    else:
        estimates = wald_estimates(value, std_err, scale)
    return estimates.scaled(span)
