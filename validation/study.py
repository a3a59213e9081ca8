"""Run studies in full, and store their sections: `python -m validation.study NAME ...`."""

from __future__ import annotations

import argparse
import importlib
import pkgutil

from validation import studies
from validation.report import RESULTS, Section

NAMES = sorted(
    module.name for module in pkgutil.iter_modules(studies.__path__) if not module.name.startswith("_")
)


def run(name: str, full: bool, n_jobs: int = 1) -> Section:
    return importlib.import_module(f"validation.studies.{name}").run(full, n_jobs)


def store(name: str, n_jobs: int) -> str:
    text = run(name, True, n_jobs).markdown()
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")
    return text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=NAMES)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.names:
        print(store(name, arguments.jobs))
