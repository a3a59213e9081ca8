"""Take a latent-class model's parameters apart by class, and put them together again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Posterior


class ClassSet(NamedTuple):
    """Some parameter vectors, with their classes in any order and none as the reference.

    Attributes
    ----------
    shared : ndarray, (vectors, parameters that belong to no class)
    log_theta : ndarray, (vectors, classes)
    logits : ndarray, (vectors, classes, membership terms)
        Only their differences between classes matter.
    """

    shared: Array
    log_theta: Array
    logits: Array

    def take(self, rows: Array | slice) -> ClassSet:
        return ClassSet(*(part[rows] for part in self))

    def without(self, k: int) -> ClassSet:
        others = np.arange(self.log_theta.shape[1]) != k
        return ClassSet(self.shared, self.log_theta[:, others], self.logits[:, others])

    def traits(self) -> Array:
        """Each class as it stands to the others, with the shape (vectors, classes, 1 + terms).

        First comes arcsinh(log theta), because a vague prior gives log theta a very long tail. Then come the
        class's logits, less the mean of the others'.
        """
        number = self.log_theta.shape[1]
        offsets = (self.logits - self.logits.mean(axis=1, keepdims=True)) * number / (number - 1)
        return np.concatenate([np.arcsinh(self.log_theta)[..., None], offsets], axis=2)

    def with_class(self, traits: Array) -> ClassSet:
        """Add a last class to each vector."""
        logits = self.logits.mean(axis=1) + traits[:, 1:]
        return ClassSet(
            self.shared,
            np.column_stack([self.log_theta, np.sinh(traits[:, 0])]),
            np.concatenate([self.logits, logits[:, None]], axis=1),
        )


def log_stretch(traits: Array) -> Array:
    """The log Jacobian from a class's traits to its parameters."""
    return np.log(np.cosh(traits[..., 0]))


class ClassLayout:
    """Where each class's parameters are in a posterior's z."""

    def __init__(self, posterior: Posterior) -> None:
        problem, self.posterior = posterior.problem, posterior
        assert problem.model.classes is not None
        self.size, self.theta = len(problem.model.layout), problem.model.classes.log_theta
        self.design = problem.sample.arrays["membership"]
        shape = len(self.theta) - 1, self.design.shape[1]
        self.membership = np.array(problem.model.classes.membership, int).reshape(shape)
        self.shared = np.setdiff1d(np.arange(self.size), [*self.membership.ravel(), *self.theta])

    def split(self, z: Array) -> ClassSet:
        x, reference = self.posterior.to_x(z), np.zeros((len(z), 1, self.design.shape[1]))
        return ClassSet(x[:, self.shared], x[:, self.theta], np.hstack([x[:, self.membership], reference]))

    def join(self, classes: ClassSet) -> Array:
        """The inverse of `split`. It sorts the classes; to change the reference class has Jacobian 1."""
        order, rows = np.argsort(classes.log_theta, axis=1), np.arange(len(classes.shared))[:, None]
        x, logits = np.empty((len(rows), self.size)), classes.logits[rows, order]
        x[:, self.shared], x[:, self.theta] = classes.shared, classes.log_theta[rows, order]
        x[:, self.membership] = logits[:, :-1] - logits[:, -1:]
        return self.posterior.to_z(x)

    def log_density(self, z: Array) -> Array:
        """The log density of the internal parameters, x, at each row of `z`."""
        return self.posterior.values(z) - self.posterior.log_jacobian(z)
