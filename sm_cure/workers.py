"""Long work: progress bars, and seeded jobs that give the same numbers wherever they run."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sm_cure._types import Seed

_in_job = ContextVar("in_job", default=False)
_pulse: ContextVar[Callable[[], object] | None] = ContextVar("pulse", default=None)

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


def progress_bar(items: Iterable[object] | None, total: int | None, title: str, show: bool | None) -> Any:
    """A tqdm bar. By default it appears only on a terminal or in a notebook, and only after a second."""
    watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
    hidden = _in_job.get() or not (watched if show is None else show)
    # The text bar works everywhere; tqdm's notebook widget warns if ipywidgets is absent.
    return tqdm(items, total=total, desc=title, disable=hidden, leave=False, delay=0 if show else 1)


@contextmanager
def pulsing_bar(title: str, show: bool | None) -> Iterator[Callable[[], object]]:
    """A bar of unknown length, whose clock `pulse` keeps moving during a long step. Gives the call that adds a step."""
    with progress_bar(None, None, title, show) as bar:
        bar.miniters, bar.dynamic_miniters = 0, False  # so that time alone decides when it is drawn
        token = _pulse.set(partial(bar.update, 0))
        try:
            yield bar.update
        finally:
            _pulse.reset(token)


def pulse() -> None:
    """Redraw the current `pulsing_bar`, if there is one and it is due."""
    if redraw := _pulse.get():
        redraw()


def seeds(seed: Seed, number: int) -> list[np.random.SeedSequence]:
    """Independent streams, one per job, so that results do not depend on who runs which."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**63)
    try:
        return np.random.SeedSequence(seed).spawn(number)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"seed must be a whole number of at least 0, a Generator or None, not {seed!r}."
        ) from error


def _batch(work: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]) -> list[Result]:
    # Threaded BLAS sums in another order, and gains nothing on matrices this small.
    token = _in_job.set(True)  # one bar for the whole run, not one per fit
    try:
        with threadpool_limits(1):
            return [work(shared, item) for item in items]
    finally:
        _in_job.reset(token)


def run(
    work: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    n_jobs: int | None,
    title: str,
    progress: bool | None,
) -> list[Result]:
    """`[work(shared, item) for item in items]`, through joblib, sending `shared` once per batch."""
    backend, configured = get_active_backend()
    if n_jobs is None and configured in (None, 1) and type(backend).__name__.startswith("Dask"):
        n_jobs = -1
    size = max(1, len(items) // 40)
    if n_jobs is not None:  # joblib would start every worker, even with nothing for it to do
        n_jobs = min(n_jobs, max(len(items) // size + 1, joblib.cpu_count()))
    jobs = (joblib.delayed(_batch)(work, shared, items[at : at + size]) for at in range(0, len(items), size))
    streams = getattr(backend, "supports_return_generator", False)
    results: list[Result] = []
    with progress_bar(None, len(items), title, progress) as bar:
        for batch in joblib.Parallel(n_jobs, return_as="generator" if streams else "list")(jobs):
            results += batch
            bar.update(len(batch))
    return results
