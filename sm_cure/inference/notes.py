"""What is wrong with a fit, in words: each note becomes a warning and a line under the summary."""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.estimation.bayes.log_prior import LogPrior
from sm_cure.estimation.ml.chain_edges import wider_than
from sm_cure.estimation.ml.flat import flat_parameters, is_finite
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.ml.unbounded import find_spike
from sm_cure.exceptions import Note, listing
from sm_cure.inference.follow_up.notes import follow_up_notes, row_predictors
from sm_cure.inference.frailty_check import frailty_notes
from sm_cure.inference.integration_check import integration_notes
from sm_cure.inference.search_notes import running_note, search_notes, spike_note
from sm_cure.inference.unit_check import unit_notes
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.row_values import candidates_of
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape

ZERO_SD, UNIT_CORRELATION = 2e-3, 1 - 1e-5


def _variance_notes(model: RowModel, x: Array, held: set[int], sound: bool) -> tuple[list[Note], set[int]]:
    problems, explained = [], set()
    for effect in model.effects:
        root = effect.root(x)
        for j, name in enumerate(effect.names):
            if abs(root[j, j]) < ZERO_SD:
                explained |= {*effect.index.ravel().tolist(), effect.angle or -1}
                if effect.index[j, j] not in held:
                    none = np.linalg.norm(root[j]) < ZERO_SD
                    what = "variance 0" if none else "a correlation of 1 or -1"
                    if effect.angle not in (None, *held):
                        what += ", which leaves its rho undetermined"
                    problems.append(f"{effect.label}_{name} has {what}")
        if (
            effect.angle not in (None, *explained, *held)
            and abs(rho := np.sin(x[effect.angle])) > UNIT_CORRELATION
        ):
            explained.add(effect.angle)
            problems.append(
                f"{effect.label}_ar1 has rho = {rho:.0f}"
                + (", as if the frailty were constant" if rho > 0 else "")
            )
    text = f"A variance component is on its boundary: {'; '.join(problems)}. "
    if sound:
        text += "The other estimates can be used; they are those of the simpler model that this implies. "
    text += "The component's own standard error cannot test it."
    return ([("BoundaryWarning", text)] if problems else []), explained


def _class_notes(likelihood: Likelihood, x: Array) -> tuple[list[Note], set[int]]:
    classes = likelihood.model.classes
    if classes is None:
        return [], set()
    theta = np.exp(x[classes.log_theta])
    chances = special.softmax(classes.logits(Tape(x), likelihood.sample.arrays).value[..., 0], axis=1)
    members = likelihood.sample.outcome.weights @ chances
    problems = [
        f"classes {k + 1} and {k + 2} have merged" for k in np.flatnonzero(abs(np.diff(np.log(theta))) < 0.02)
    ]
    problems += [f"class {k + 1} is empty" for k in np.flatnonzero(members < 1)]
    problems += [f"the cure rate of class {k + 1} has reached 1" for k in np.flatnonzero(theta < 1e-4)]
    problems += [f"the cure rate of class {k + 1} has reached 0" for k in np.flatnonzero(theta > 9)]
    text = (
        f"The latent classes are on a boundary: {'; '.join(problems)}. Standard errors are unreliable there. "
        "Try fewer classes, or fit_bayes."
    )
    return ([("BoundaryWarning", text)] if problems else []), set(classes.log_theta[theta < 1e-4].tolist())


def review(fit: Fit, std_err: Array, held: set[int]) -> tuple[list[Note], bool]:
    """The notes on a fit, and whether it is at a finite maximum. `std_err` is on the user's scale."""
    likelihood, x, flat = fit.likelihood, fit.point.x, flat_parameters(fit)
    model, layout = likelihood.model, likelihood.model.layout
    if spike := find_spike(likelihood, fit.point, is_finite(fit), held):
        return [spike_note(spike, model)], False
    unidentified = [] if "runaway" in fit.details else frailty_notes(likelihood, x, held)
    variance_notes, at_zero = _variance_notes(
        model, x, held, sound=fit.converged and not (unidentified or flat.running)
    )
    class_notes, all_cured = _class_notes(likelihood, x)
    running = {at: sign for at, sign in flat.running.items() if at not in all_cured}
    vague = [at for at, block in enumerate(layout.blocks) if block.startswith("missingness")]
    internal_errors = std_err / layout.scale
    vague = [at for at in vague if layout.kinds[at] == "coefficient" and internal_errors[at] > 5]
    undetermined = sorted({*flat.undetermined, *vague} - {*running, *at_zero, *all_cured})
    names, notes = listing((layout.names[at] for at in undetermined), 20), []
    if running:
        notes.append(running_note(fit, running, undetermined))
    elif undetermined and fit.converged:
        missingness = any(layout.blocks[at].startswith("missingness") for at in undetermined)
        text = (
            f"The {'missingness ' if missingness else ''}model is not identified: the likelihood is flat in {names}. "
            "Simplify the model, or hold them at chosen values with fit(fixed=...)."
        )
        notes.append(("BoundaryWarning", text))
    if not fit.converged and (at := wider_than(model, x, held)) is not None:
        text = (
            f"The fit stopped short of a maximum, because {layout.names[at]} is running off: it has reached "
            f"{abs(x[at]):.3g}, and its integral cannot be followed further. The frailty is standing in for another "
            "shape of baseline. Try 'lognormal' or 'cox', an intercept in place of ar1(...), or fit(priors='default')."
        )
        notes.append(("ConvergenceWarning", text))
    elif not fit.converged and not running:
        text = (
            f"The fit stopped after {fit.iterations} iterations, short of a maximum, so its estimates are not final. "
            "Raise maxiter, give start_params, or simplify the model."
        )
        notes.append(("ConvergenceWarning", text))
    tried = np.array(fit.details.get("start_loglikes", []))
    if (
        model.classes
        and model.classes.membership
        and len(tried) > 1
        and is_finite(fit)
        and np.sum(abs(tried - fit.value) < 0.01) < 2
    ):
        text = f"Only one of {len(tried)} starts reached this maximum, so there may be a higher one. Raise n_starts."
        notes.append(("ConvergenceWarning", text))
    notes += integration_notes(fit, sound=fit.converged and not running)
    notes += _impossible_values(likelihood) + search_notes(fit)
    # When an SD runs off, the chance of cure at an effect of 0 says nothing about the population's.
    incidence = "runaway" not in fit.details and any(
        layout.blocks[at] in ("incidence", "theta") for at in running
    )
    vanishes = incidence and bool(
        np.max(model.structure.log_cure(row_predictors(likelihood, x)[0]).value) < -9
    )
    notes += variance_notes + unidentified + class_notes
    notes += follow_up_notes(likelihood.unpenalised(), fit.point, vanishes)
    own_priors = model.penalty.prior.informative if isinstance(model.penalty, LogPrior) else set()
    notes += unit_notes(likelihood, x, held | own_priors)
    return notes, fit.converged and not running and "unbounded" not in fit.details


def _impossible_values(likelihood: Likelihood) -> list[Note]:
    """Warn if a covariate model puts real mass where some term, such as np.log(x), is undefined."""
    candidates = candidates_of(likelihood)
    if candidates is None:
        return []
    for pattern in candidates.patterns:
        if pattern.nodes:
            possible = candidates.possible[pattern.records]
            lost = (~possible & possible.any(axis=2, keepdims=True)) @ pattern.nodes.weights
            if lost.mean() > 0.01:
                names = listing(candidates.gaps.columns[at].name for at in pattern.continuous)
                text = (
                    f"A term is undefined for about {lost.mean():.0%} of the likely values of {names}, which are then "
                    "treated as impossible. If it must be positive, use Covariate(..., family='lognormal')."
                )
                return [("BoundaryWarning", text)]
    return []
