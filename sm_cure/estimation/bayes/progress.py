"""A bar that moves by the draw, in whichever of this machine's processes the chains run."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from sm_cure import workers


@dataclass(frozen=True)
class Ticker:
    """Counts an iteration by adding a byte to a file. A worker on another machine has no such file."""

    path: str | None = None

    def __call__(self, number: int = 1) -> None:
        if self.path:
            with suppress(OSError), open(os.open(self.path, os.O_WRONLY | os.O_APPEND), "wb", 0) as file:
                file.write(bytes(number))


@contextmanager
def counted(total: int, title: str, show: bool | None) -> Iterator[Ticker]:
    """Show a bar for as long as the block lasts, and give the function that moves it."""
    with workers.progress_bar(None, total, title, show) as bar, ExitStack() as stack:
        path = None
        if not bar.disable:
            with suppress(OSError):  # no bar is worth a failed fit
                path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "draws")
                open(path, "wb").close()
        if path is None:
            yield Ticker()
            return
        done = threading.Event()

        def follow() -> None:
            while True:
                last = done.wait(0.1)
                with suppress(OSError):
                    bar.update(os.path.getsize(path) - bar.n)
                if last:
                    return

        follower = threading.Thread(target=follow, daemon=True)
        follower.start()
        try:
            yield Ticker(path)
        finally:
            done.set()
            follower.join()
