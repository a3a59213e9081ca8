"""Regenerate docs/validation.md from the parity cases and the stored studies and benchmarks."""

from __future__ import annotations

import argparse

from validation import benchmarks, study
from validation.parity import table
from validation.parity.case import MODES
from validation.report import RESULTS, ROOT, Unavailable

PAGE = ROOT / "docs" / "validation.md"
OPENING = """# Validation

How sm_cure compares with R packages, with exact values and with the published tables, and how fast it is.
`python -m validation` generates this page, and `--rerun` first repeats the long studies and the benchmarks.
"""
ORDER = [
    "twin",
    "r",
    "mixture",
    "registry",
    "trials",
    "search",
    "follow",
    "comparisons",
    "scores",
    "latent",
    "tawiah",
    "two",
    "herring",
    "nonignorable",
    "cho",
    "kim",
    "bayes",
]
"""Sections follow the first words of their names, from the plain models to the Bayesian ones."""


def position(name: str) -> tuple[bool, int, str]:
    word = name.split("_")[0]
    return word == "benchmarks", ORDER.index(word) if word in ORDER else len(ORDER), name


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("--rerun", action="store_true", help="first rerun every long study and benchmark")
    parser.add_argument("--parity", choices=list(MODES), default="auto", help="as for pytest")
    parser.add_argument("--jobs", type=int, default=-1, help="processes for the studies")
    arguments = parser.parse_args()
    for name in study.NAMES if arguments.rerun else []:
        print(f"Running {name}", flush=True)
        try:
            study.store(name, arguments.jobs)
        except Unavailable as reason:
            print(f"Skipped {name}, and kept any stored result: {reason}")
    for section in benchmarks.SECTIONS if arguments.rerun else []:
        benchmarks.store(section)

    parity, failed = table.section(arguments.parity)
    stored = {file.stem: file.read_text(encoding="utf-8") for file in RESULTS.glob("*.md")}
    blocks = [OPENING, parity.markdown(), *(stored[name] for name in sorted(stored, key=position))]
    if absent := [name for name in [*study.NAMES, *benchmarks.SECTIONS] if name not in stored]:
        blocks.insert(1, f"No result is stored for: {', '.join(absent)}.\n")
    PAGE.parent.mkdir(exist_ok=True)
    PAGE.write_text("\n".join(blocks), encoding="utf-8")
    print(f"Wrote {PAGE.relative_to(ROOT)}.")
    if failed:
        print(f"These cases fail: {', '.join(failed)}.")
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())
