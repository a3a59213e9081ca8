"""Run studies in full, and store their sections: `python -m validation.study NAME ...`."""

from __future__ import annotations

import argparse
import importlib
import pkgutil

from validation import pages, studies
from validation.report import Section

NAMES = sorted(
    module.name for module in pkgutil.iter_modules(studies.__path__) if not module.name.startswith("_")
)


def run(name: str, full: bool, n_jobs: int = 1) -> Section:
    return importlib.import_module(f"validation.studies.{name}").run(full, n_jobs)


def store(name: str, n_jobs: int) -> Section:
    code = pages.present_code()
    section = run(name, True, n_jobs)
    pages.store(name, section.markdown(), code)
    return section


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=NAMES)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.names:
        section = store(name, arguments.jobs)
        print(section.markdown(), section.misses(), sep="\n")
