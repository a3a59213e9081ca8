"""A posterior's log density and gradient, compiled if they can be."""

from __future__ import annotations

import copy
import importlib
from dataclasses import replace
from typing import cast

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.estimation.bayes.compiled.program import Program
from sm_cure.estimation.bayes.compiled.recorder import Recorder
from sm_cure.estimation.bayes.compiled.traced import Traced
from sm_cure.estimation.bayes.posterior import Compiled, Posterior
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.rows import Classes
from sm_cure.likelihood.tape import Tape, column


class _StackedClasses(Classes):
    """Joins its columns where `Classes` writes them into a plain array, which cannot hold traced values."""

    def logits(self, tape: Tape, arrays: Arrays) -> Jet:
        design = arrays["membership"]
        columns = [*(design @ tape.x[index] for index in self.membership), np.zeros(len(design))]
        return tape.variable(np.stack(columns, axis=1)[..., None], self._slots(self.membership, design))

    def incidence(self, tape: Tape, arrays: Arrays) -> Jet:
        shape = len(arrays["membership"]), len(self.log_theta), 1
        values = np.broadcast_to(tape.x[self.log_theta][:, None], shape)
        return tape.variable(values, self._slots(self.log_theta[:, None], None))


def _traceable(posterior: Posterior, recorder: Recorder) -> Posterior:
    """A copy in which the arrays that get written to can take traced values."""

    def opened(layout: Layout) -> Layout:
        layout = copy.copy(layout)
        if layout._bends:
            vars(layout)["_linear"] = Traced.of(recorder, layout._linear)
        return layout

    twin = copy.copy(posterior)
    twin.prior, twin.likelihood = copy.copy(twin.prior), copy.copy(twin.likelihood)
    standard = twin.prior.standard = copy.copy(twin.prior.standard)
    twin.prior.layout = standard.internal = opened(standard.internal)
    standard.layout = opened(standard.layout)
    if classes := twin.likelihood.model.classes:
        twin.likelihood.model = replace(twin.likelihood.model, classes=_StackedClasses(**vars(classes)))
    return twin


def record(posterior: Posterior) -> Compiled:
    recorder, size = Recorder(), len(posterior.prior.layout)
    given = recorder.reserve(size) + np.arange(size)
    twin, z = _traceable(posterior, recorder), cast(Array, Traced(recorder, given))
    x, out, units = twin.to_x(z), Derivatives(size, 0, 1), [0 * z[:1]]
    out.score = 0 * x
    if not posterior.prior_only:
        units = []
        for part, weights in twin.likelihood.blocks(Point(x), 1):
            units.append(part.value[:, 0, 0] * weights)
            part.accumulate(column(weights), out)
    value, slope = twin.with_prior(z, x, sum(each.sum() for each in units), out.score)
    wanted = [[np.ravel(value)], [np.ravel(value), slope], units]
    return Compiled(*(Program(recorder, given, cast(Traced, np.concatenate(each)).at) for each in wanted))


def compile_density(posterior: Posterior, centre: Array) -> Compiled | None:
    """The compiled functions; or None, if the plain code must serve.

    That is so without numba, with nodes that move at each evaluation, and with a formula that cannot be recorded.
    The functions are used only if they agree with the plain code at some points around `centre`.
    """
    if posterior.readapt or posterior.likelihood.divisor is not None:
        return None
    try:
        importlib.import_module("numba")
        with np.errstate(all="ignore"):
            compiled = record(posterior)
    except (ImportError, TypeError, ValueError, AttributeError, IndexError):
        return None  # the ways in which NumPy refuses a stand-in for an array
    plain = copy.copy(posterior)
    plain.tail = None
    for z in centre + np.random.default_rng(0).normal(0, 0.1, (3, len(centre))):
        if not np.allclose(compiled.value_and_slope(z), np.append(*plain(z)), 1e-9, 1e-7):
            return None
    return compiled
