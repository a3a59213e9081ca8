"""One chain of nutpie's No-U-Turn sampler, which may leap between its trajectories."""

from __future__ import annotations

import ctypes
import importlib
import inspect
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Plan, Posterior


def extra(name: str) -> ModuleType:
    """A module of the `bayes` extra."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next major version on import
            return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Bayesian fitting needs {name}, from the bayes extra: pip install 'sm_cure[bayes]', or "
            f"pip install '.[bayes]' in a checkout. It did not load: {error}"
        ) from error


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    target_accept: float
    depth: int = 10


Leap = Callable[[Array, float, np.random.Generator], Array]
"""A move that leaves the posterior as it is: from z and its log density to a new z, or to the same object."""


class _Coordinates:
    """z = root @ white, in the form in which nutpie takes a change of variables that can itself change.

    nutpie has no hook for a move of another kind. But before each trajectory it asks whether the variables have
    changed, and if so where its point now lies among them. The answer given here is the end of a leap, with the
    change in the log density in the place of a log Jacobian. The trajectory then starts from there.
    """

    def __init__(
        self, posterior: Posterior, root: Array, leap: Leap | None, rng: np.random.Generator
    ) -> None:
        self.posterior, self.root, self.inverse = posterior, root, np.linalg.inv(root)
        self.leap, self.rng = leap, rng
        self.transformation_id, self.started = 0, False
        self.held = self.start = np.zeros(0)

    def drawn(self, z: Array) -> Array:
        """Where the chain is. If a trajectory ends where it began, nutpie reports the point before the leap."""
        self.transformation_id, self.started = self.transformation_id + 1, True
        return self.start if np.array_equal(z, self.held) else z

    def inv_transform(self, z: Array, slope: Array) -> tuple[float, Array, Array]:
        if self.leap is None or not self.started:
            return 0.0, self.inverse @ z, slope @ self.root
        z = np.array(z)
        stayed, held_value = np.array_equal(z, self.held), self.posterior(z)[0]
        here, value = (self.start, self.posterior(self.start)[0]) if stayed else (z, held_value)
        self.held, self.start = z, self.leap(here, value, self.rng)
        if self.start is not z:
            value, slope = self.posterior(self.start)
        return float(value - held_value), self.inverse @ self.start, slope @ self.root

    def init_from_transformed_position(self, white: Array) -> tuple[float, float, Array, Array, Array]:
        z = self.root @ white
        value, slope = self.posterior(z)
        return float(value), 0.0, z, slope, slope @ self.root

    def init_from_untransformed_position(self, z: Array) -> tuple[float, float, Array, Array, Array]:
        value, slope = self.posterior(np.array(z))
        return float(value), 0.0, np.array(slope), self.inverse @ z, slope @ self.root

    def update(self, *history: object) -> None:
        """The root is fixed, so warm-up tunes only the step size."""


class _ThreadKeeper:
    """Keeps Python's record of nutpie's thread alive from a chain's first iteration to its last.

    Python would otherwise make and discard that record for every gradient, which costs about as much as a
    compiled gradient does.
    """

    def __init__(self, iterations: int) -> None:
        self.left, self.state, self.thread = iterations, 0, 0

    def count(self) -> None:
        self.left -= 1
        if not self.thread and self.left > 0 and hasattr(ctypes, "pythonapi"):
            self.state, self.thread = ctypes.pythonapi.PyGILState_Ensure(), threading.get_ident()
        elif self.left == 0 and self.thread == threading.get_ident():
            ctypes.pythonapi.PyGILState_Release(self.state)


def _run(
    density: Callable[[Array], tuple[float, Array]],
    start: Callable[[int], Array],
    drawn: Callable[[Array], Array],
    coordinates: _Coordinates | None,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The values of `drawn` after the warm-up, and which ended a divergent trajectory."""
    nutpie, pyfunc, size = extra("nutpie"), extra("nutpie.compiled_pyfunc"), len(start(0))
    keeper = _ThreadKeeper(settings.tune + settings.draws)

    def expand(position: Array) -> dict[str, Array]:
        keeper.count()
        return {"z": drawn(np.array(position))}

    model = pyfunc.from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: expand,
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=start,
    )
    options: dict[str, object] = {}
    if coordinates:
        # `from_pyfunc` takes a change of variables, but does not pass it on.
        class WithCoordinates(pyfunc.PyFuncModel):  # type: ignore[name-defined]
            def _make_model(self, init_mean: Array) -> Any:
                return extra("nutpie._lib").PyModel(
                    lambda: density,
                    lambda *seeds: expand,
                    self._variables,
                    size,
                    dim_sizes=self._dim_sizes,
                    coords=self._coords,
                    init_point_func=start,
                    transform_adapter=lambda *first: coordinates,
                )

        model, options = WithCoordinates(**vars(model)), {"train_on_orbit": False}
        renamed = "adaptation" in inspect.signature(nutpie.sample).parameters
        options.update({"adaptation": "flow"} if renamed else {"transform_adapt": True})
    # In the blocking form nutpie swallows Ctrl-C and returns a short trace.
    running = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=1,
        cores=1,
        seed=int(rng.integers(2**62)),
        target_accept=settings.target_accept,
        maxdepth=settings.depth,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        **options,
    )
    try:
        trace = running.wait()
    except BaseException:
        running.cancel()
        raise
    return trace.posterior["z"].to_numpy()[0], trace.sample_stats["diverging"].to_numpy()[0].astype(bool)


def adapting_chain(
    posterior: Posterior,
    plan: Plan,
    start: Array | None,
    settings: Settings,
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> tuple[Array, Array]:
    """Draws of z, and which diverged. It moves in the Laplace approximation's axes, and tunes their lengths.

    Without a `start`, it begins near one of the plan's peaks. `tick` is called at each iteration.
    """
    first = np.linalg.solve(plan.root, (rng.choice(plan.peaks) if start is None else start) - plan.mode)
    jitter = 1.0 if start is None else 0.01

    def density(white: Array) -> tuple[float, Array]:
        value, slope = posterior(plan.mode + plan.root @ white)
        return value, slope @ plan.root

    def initial(seed: int) -> Array:
        return first + jitter * np.random.default_rng(seed).standard_normal(len(first))

    def drawn(white: Array) -> Array:
        tick()
        return plan.mode + plan.root @ white

    return _run(density, initial, drawn, None, settings, rng)


def leaping_chain(
    posterior: Posterior,
    root: Array,
    leap: Leap | None,
    start: Array,
    settings: Settings,
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> tuple[Array, Array]:
    """As `adapting_chain`, but with a `leap` before each trajectory, and in the fixed axes of `root`."""
    coordinates = _Coordinates(posterior, root, leap, rng)

    def initial(seed: int) -> Array:  # nutpie refuses a point at which a slope is exactly 0
        return start + 1e-3 * root @ np.random.default_rng(seed).standard_normal(len(start))

    def drawn(z: Array) -> Array:
        tick()
        return coordinates.drawn(z)

    return _run(lambda z: posterior(np.array(z)), initial, drawn, coordinates, settings, rng)
