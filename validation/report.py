"""A section of the validation page, and where the long studies keep theirs."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "validation" / "results"
REFERENCE = ROOT.parent / "shared" / "reference"


class Unavailable(Exception):
    """The data or the software that a study needs is not here."""


@dataclass(frozen=True)
class Check:
    what: str
    target: str
    measured: str
    met: bool


@dataclass
class Section:
    """`parts` are paragraphs of Markdown and tables, in the order in which they appear."""

    title: str
    parts: list[str | pd.DataFrame] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)

    def markdown(self) -> str:
        parts = list(self.parts)
        if self.checks:
            rows = [(c.what, c.target, c.measured, "yes" if c.met else "**no**") for c in self.checks]
            parts.append(
                pd.DataFrame(rows, columns=["Check", "Target", "Measured", "Met"]).set_index("Check")
            )
        blocks = [part if isinstance(part, str) else markdown_table(part) for part in parts]
        return "\n\n".join([f"## {self.title}", *blocks]) + "\n"


def markdown_table(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return (
                ""
                if value != value
                else f"{value:.3f}"
                if value == 0 or 1e-3 <= abs(value) < 1e6
                else f"{value:.1e}"
            )
        return str(value).replace("|", "\\|")

    flat = table.reset_index()
    header = ["" if str(name).startswith(("index", "level_")) else name for name in flat.columns]
    rows = [header, ["---"] * len(header), *flat.astype(object).itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)
