"""Patients and whole data sets drawn from a twin, by pseudo-random numbers and the inverse of S(t | unseen)."""

import numpy as np

from .patients import Patients, columns_of


def draw_unseen(twin, frame, rng):
    """The rows as `Patients`, each with a class and its clusters' effects; and those effects, by cluster."""
    design, model = twin.design, twin.model
    assert not (design.ar1 or design.modelled or design.has_gamma), (
        "only classes and normal effects are drawn"
    )
    columns, effects, by_cluster = columns_of(frame), {}, {}
    if model.n_classes:
        chances = twin.unseen.completed(columns).weight.reshape(len(frame), -1)
        columns["class"] = 1 + np.sum(rng.random((len(frame), 1)) > chances.cumsum(axis=1), axis=1)
    for factor in design.factors:
        own = [effect for effect in design.effects if effect.factor == factor]
        levels, codes = np.unique(columns[factor], return_inverse=True)
        values = model.root(own)[0] @ rng.standard_normal((len(own), len(levels)))
        effects |= {effect: values[at][None, codes] for at, effect in enumerate(own)}
        by_cluster |= dict(zip(own, values))
    return Patients(model, columns, effects), by_cluster


def event_times(patients, size, rng):
    """Infinite for the cured."""
    level = rng.random((1, size, 1))
    low, high = np.full(level.shape, -20.0), np.full(level.shape, 20.0)
    with np.errstate(all="ignore"):
        for _ in range(32):
            middle = (low + high) / 2
            passed = patients.survival(np.exp(middle)) <= level
            low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return np.where(high == 20, np.inf, np.exp(high)).ravel()
