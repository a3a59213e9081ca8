"""Compare with R again, rewrite the scorecard, and list the sections that earlier code gave."""

from __future__ import annotations

import argparse

from validation import benchmarks, pages, scorecard, study
from validation.parity import table
from validation.parity.case import MODES
from validation.report import Section, Unavailable


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("--rerun", action="store_true", help="also rerun those studies and benchmarks")
    parser.add_argument("--parity", choices=list(MODES), default="auto", help="as for pytest")
    parser.add_argument("--jobs", type=int, default=-1, help="processes for the studies")
    arguments = parser.parse_args()

    def store(name: str) -> Section:
        if name in table.SECTIONS:
            return table.store(name, arguments.parity)
        return study.store(name, arguments.jobs) if name in study.NAMES else benchmarks.store(name)

    long_ones = [*study.NAMES, *benchmarks.SECTIONS]
    for name in [*table.SECTIONS, *filter(pages.is_stale, long_ones if arguments.rerun else [])]:
        print(f"Running {name}", flush=True)
        try:
            print(store(name).misses(), end="")
        except Unavailable as reason:
            print(f"Skipped {name}, and kept its stored result: {reason}")
    scorecard.PAGE.write_text(scorecard.text(), encoding="utf-8")
    if stale := list(filter(pages.is_stale, [*table.SECTIONS, *long_ones])):
        print(f"From earlier code: {', '.join(stale)}.")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
