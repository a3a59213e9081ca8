"""Metropolis moves between the modes of a latent-class posterior, which NUTS crosses only now and then.

The modes arise in three ways, and there is a move for each.

- The patients can be divided in quite different ways. A whole new vector is drawn, from a mixture with a part
  at each known mode.
- A class that the data hardly need can have a low theta or a high one. That class alone is drawn anew.
- Two classes with similar thetas can stand in either order. Their thetas are exchanged.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.estimation.bayes.classes import ClassLayout, log_stretch
from sm_cure.estimation.bayes.mixture import Mixture, fit_mixture, fit_t, matrix_power, overall_shape
from sm_cure.estimation.bayes.posterior import Posterior

_VECTOR_TRIES, _CLASS_TRIES = 10, 24
_SELDOM, _MOST_DRAWS = 0.15, 3000


@dataclass(frozen=True)
class Atlas:
    """What earlier draws have shown of a posterior.

    Attributes
    ----------
    root : ndarray
        The axes that NUTS moves in.
    whole, spare : Mixture
        The proposals for z, and for the traits of one class.
    """

    root: Array
    whole: Mixture
    spare: Mixture

    @classmethod
    def of(cls, posterior: Posterior, z: Array, rng: np.random.Generator) -> Atlas:
        z = z[:: -(-len(z) // _MOST_DRAWS)]
        layout, slopes = ClassLayout(posterior), posterior.slopes(z)
        classes = layout.split(z)
        # The class that the data need least is taken to be the smallest, judged on some of the patients.
        design = layout.design[:: len(layout.design) // 200 + 1]
        sizes = special.softmax(classes.logits @ design.T, axis=1).sum(axis=2)
        smallest = classes.traits()[np.arange(len(z)), sizes.argmin(axis=1)]
        root = matrix_power(overall_shape(z, slopes), 0.5)
        return cls(root, fit_mixture(z, slopes, rng), fit_t(smallest, np.ones(len(z))))


def _independent_steps(log_weights: Array, rng: np.random.Generator) -> int:
    """Where Metropolis ends, if it starts at the first point and is offered each of the others in turn."""
    at = 0
    for offered, hurdle in enumerate(log_weights[1:] + rng.exponential(size=len(log_weights) - 1), 1):
        if hurdle > log_weights[at]:
            at = offered
    return at


class Leaps:
    """A `nuts.Leap` made of the three moves. Each takes and returns z and its log density."""

    def __init__(self, posterior: Posterior, atlas: Atlas) -> None:
        self.posterior, self.atlas, self.layout = posterior, atlas, ClassLayout(posterior)
        # With more classes a whole vector is seldom accepted, and a class is more often spare.
        self.chances = (1, _SELDOM, _SELDOM) if len(self.layout.theta) <= 3 else (_SELDOM, 1, 1)
        self._stock: list[Array] = []

    def __call__(self, z: Array, value: float, rng: np.random.Generator) -> Array:
        with np.errstate(all="ignore"):
            for move, chance in zip((self.redraw_all, self.redraw_class, self.exchange), self.chances):
                if rng.random() < chance:
                    z, value = move(z, value, rng)
        return z

    def redraw_all(self, z: Array, value: float, rng: np.random.Generator) -> tuple[Array, float]:
        self._stock = self._stock or np.split(self.atlas.whole.draw(50 * _VECTOR_TRIES, rng), 50)
        points = np.vstack([z, self._stock.pop()])
        values = np.append(value, self.posterior.values(points[1:]))
        at = _independent_steps(values - self.atlas.whole.log_density(points), rng)
        return (points[at], values[at]) if at else (z, value)

    def redraw_class(self, z: Array, value: float, rng: np.random.Generator) -> tuple[Array, float]:
        """Class k is chosen with chance q(u_k) / sum_j q(u_j), where u are the traits and q is their proposal.

        The target for its new traits is the posterior times that chance, so q(u_k) cancels from the weights.
        """
        spare, classes = self.atlas.spare, self.layout.split(z[None])
        own = classes.traits()[0]
        k = int(np.argmax(spare.log_density(own) + rng.gumbel(size=len(own))))
        traits = np.vstack([own[k], spare.draw(_CLASS_TRIES, rng)])
        changed = classes.without(k).take(np.zeros(len(traits), int)).with_class(traits)
        points = self.layout.join(changed)
        values = np.append(value, self.posterior.values(points[1:]))
        each = spare.log_density(changed.traits().reshape(-1, own.shape[1])).reshape(len(traits), -1)
        log_weights = values - self.posterior.log_jacobian(points) + log_stretch(traits)
        at = _independent_steps(log_weights - np.logaddexp.reduce(each, axis=1), rng)
        return (points[at], values[at]) if at else (z, value)

    def exchange(self, z: Array, value: float, rng: np.random.Generator) -> tuple[Array, float]:
        classes, k = self.layout.split(z[None]), rng.integers(len(self.layout.theta) - 1)
        classes.log_theta[:, [k, k + 1]] = classes.log_theta[:, [k + 1, k]]
        point = self.layout.join(classes)
        new = self.posterior.values(point)[0]
        return (point[0], new) if new + rng.exponential() > value else (z, value)
