"""Tables of text as HTML, LaTeX and CSV, in which no name or level can act as markup or as a formula."""

from __future__ import annotations

import copy
import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from statsmodels.iolib.table import SimpleTable

from sm_cure.exceptions import refuse_unknown

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "\n": " ",
    "\r": " ",
}
_SYMBOLS = {
    **dict(zip("×≤≥≠≈∞", ["times", "leq", "geq", "neq", "approx", "infty"])),
    **dict(zip("αβγδεζηθικλμ", "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu".split())),  # noqa: SIM905
    **dict(zip("νξπρστυφχψω", "nu xi pi rho sigma tau upsilon phi chi psi omega".split())),  # noqa: SIM905
    **dict(zip("ΓΔΘΛΞΠΣΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split())),  # noqa: SIM905
}
"""Characters that are common in labels, and that pdflatex has only as mathematics."""
_LATEX |= {char: rf"\ensuremath{{\{name}}}" for char, name in _SYMBOLS.items()} | {
    "\u2212": r"\ensuremath{-}"
}
_LATEX |= {char: rf"\textsuperscript{{{text}}}" for char, text in zip("⁰⁴⁵⁶⁷⁸⁹⁺⁻", "0456789+-")}
_LATEX |= {char: rf"\textsubscript{{{digit}}}" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
"""How a cell starts if a spreadsheet evaluates it. The last four are the full-width forms of the others."""
_NEGATIVE_NUMBER = re.compile(r" *-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)? *", re.ASCII)


def latex_text(words: str) -> str:
    text = "".join(_LATEX.get(char, char) for char in words)
    return "{}" + text if text.startswith("*") else text  # a star would belong to the line break before it


def spreadsheet_text(cell: str) -> str:
    """A cell that a spreadsheet would evaluate gets the apostrophe that marks it as text."""
    return "'" + cell if _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell) else cell


def csv_text(rows: Iterable[Sequence[str]], separator: str = ",") -> str:
    lines = []
    for row in rows:
        line = io.StringIO()
        csv.writer(line, delimiter=separator).writerow(map(spreadsheet_text, row))
        lines.append(line.getvalue().removesuffix("\r\n"))
    return "\n".join(lines)


@dataclass(frozen=True)
class Block:
    """A titled table of text, whose first row is a header unless it is the summary's opening block."""

    title: str
    rows: list[list[str]]
    header: bool = True

    @classmethod
    def of(cls, table: SimpleTable) -> Block:
        """The text of any statsmodels table."""
        rows = [[c.data if isinstance(c.data, str) else c.format(0) for c in row] for row in table]
        return cls(str(table.title or ""), rows, table[0].datatype == "header")

    def table(self) -> TextTable:
        return TextTable(self.rows[self.header :], self.rows[0] if self.header else None, title=self.title)

    def csv_rows(self) -> list[list[str]]:
        return [[self.title], *self.rows] if self.title else self.rows

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for number, row in enumerate(self.rows):
            tags = ["th" if at == 0 or (self.header and number == 0) else "td" for at in range(len(row))]
            cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row))
            lines.append(f"<tr>{cells}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex(self) -> str:
        width = len(self.rows[0])
        aligns = "l" + "r" * (width - 1) if self.header else ("lr" * width)[:width]
        body = [" & ".join(map(latex_text, row)) + r" \\" for row in self.rows]
        if self.header:
            body.insert(1, r"\midrule")
        title = [rf"\textbf{{{latex_text(self.title)}}}\par\smallskip"] if self.title else []
        tabular = [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule", *body, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *title, *tabular, r"\end{center}"])


def html_page(blocks: Iterable[Block], remarks: Iterable[str]) -> str:
    return "\n".join([*(part.as_html() for part in blocks), *(f"<p>{html.escape(r)}</p>" for r in remarks)])


class TextTable(SimpleTable):
    """A statsmodels `SimpleTable` whose exports keep every cell as text."""

    @classmethod
    def like(cls, table: SimpleTable) -> TextTable:
        """The same table, with its layout."""
        own = copy.deepcopy(table)
        own.__class__ = cls
        return own

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.title, table._colwidths = escape(str(self.title or "")), {}
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = escape(cell.data)
        return table

    def as_html(self, **fmt_dict: object) -> str:
        return SimpleTable.as_html(self._escaped(html.escape), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        # statsmodels' own replacements cover only some characters, and would escape those twice.
        return SimpleTable.as_latex_tabular(
            self._escaped(latex_text), center, **{"replacements": {}, **fmt_dict}
        )

    def as_csv(self, colsep: str = ",", **unknown: object) -> str:
        refuse_unknown(unknown, ["colsep"], "as_csv")
        if len(colsep) != 1:
            raise ValueError(f"colsep must be one character, not {colsep!r}.")
        return csv_text(Block.of(self).csv_rows(), colsep)
