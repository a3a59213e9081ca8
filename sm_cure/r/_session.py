"""The one place that talks to R, which runs in a process of its own.

No environment hides a session's state from a package: R finds S3 methods, contrasts and `na.action` through
the global one, and options, the seed and the search path are shared. So the caller's R, if any, is not used.
"""

from __future__ import annotations

import atexit
import contextlib
import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_VERSION = 'if (requireNamespace(name, quietly = TRUE)) utils::packageDescription(name)$Version else ""'
_INSTALL = (
    "sm_cure.r needs R and rpy2, which did not load ({}). Install R, then run pip install 'sm_cure[r]'. "
    "rpy2 3.6 cannot load R 4.2, while 3.5.17 can: with that R, run pip install rpy2==3.5.17."
)


class RError(ValueError):
    """R stopped with an error."""


class _Process:
    """A running `_worker`. It is kept between requests, because R takes seconds to load its packages."""

    def __init__(self) -> None:
        if importlib.util.find_spec("rpy2") is None:
            raise ImportError(_INSTALL.format("there is no module named rpy2"))
        # R's messages are in English, because some are recognised by their words.
        environment = os.environ | {"LANGUAGE": "en", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        environment.pop("R_DEFAULT_PACKAGES", None)
        self.printed = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `stop`)
        self.child = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("_worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.printed,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the caller, who then stops it
        )
        if "error" in (greeting := self.ask(None)):
            self.stop()
            raise ImportError(_INSTALL.format(greeting["error"]))

    @property
    def running(self) -> bool:
        return self.child.poll() is None

    def ask(self, request: object) -> dict[str, Any]:
        """Send the request, if there is one, and wait for the next answer."""
        assert self.child.stdin is not None and self.child.stdout is not None
        message = b"" if request is None else pickle.dumps(request)
        try:
            self.child.stdin.write(message)
            self.child.stdin.flush()
            return pickle.load(self.child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.printed.seek(0)
            last_words = self.printed.read().decode(errors="replace").strip()[-500:]
            self.stop()
            return {"error": f"its process ended. {last_words}"}
        except BaseException:
            self.stop()  # or its late answer would be taken for that of the next request
            raise

    def stop(self) -> None:
        """Let an idle R tidy its temporary files, and kill a busy one."""
        for stream in (self.child.stdin, self.child.stdout, self.printed):
            with contextlib.suppress(OSError):
                assert stream is not None
                stream.close()
        try:
            self.child.wait(1)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()


_processes: dict[int, _Process] = {}
"""By the id of the Python process that started it, so that a fork does not use its parent's."""
_one_at_a_time = threading.Lock()


@atexit.register
def _stop() -> None:
    if process := _processes.pop(os.getpid(), None):
        process.stop()


def _callers_libraries() -> list[str]:
    """Where the caller's own R looks for packages, if rpy2 has started one."""
    interface = sys.modules.get("rpy2.rinterface")
    if interface is None or not interface.embedded.isready():
        return []
    return list(interface.baseenv[".libPaths"]())


def run(code: str, packages: Sequence[str] = (), /, **objects: object) -> tuple[Any, list[str]]:
    """The value of `code`, evaluated silently among `objects`, and the warnings that it raised."""
    for package in packages:
        version(package)
    with _one_at_a_time:
        if os.getpid() not in _processes or not _processes[os.getpid()].running:
            _stop()
            _processes[os.getpid()] = _Process()
        answer = _processes[os.getpid()].ask((code, objects, list(packages), _callers_libraries()))
    if "error" in answer:
        raise RError(f"R stopped: {answer['error'].strip()}")
    return answer["value"], answer["warnings"]


def version(package: str) -> str:
    """The installed version of an R package; an ImportError says how to get one."""
    found = run(_VERSION, name=package)[0]
    if not found:
        raise ImportError(
            f'The R package {package} is not installed. In R, run install.packages("{package}").'
        )
    return found
