"""A table of estimates that keeps its numbers, and is laid out for a journal when it is shown or exported."""

from __future__ import annotations

import html
import itertools
import os
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_cure.results.counts import count_text
from sm_cure.results.exports import latex_text, spreadsheet_text

Target: TypeAlias = str | os.PathLike[str] | IO[str] | None
_NEEDED = ["measure", "estimate", "lower", "upper", "note"]
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Printed:
    """One printed line. Under a section's heading, a factor has a line with its name and then one for each level.

    `row` is the position in the table of the numbers that it shows, if it shows any.
    """

    kind: Literal["section", "variable", "level"]
    label: str
    row: int | None = None


def is_ratio(measure: str) -> bool:
    return "ratio" in measure.split()


def _estimate_text(row: pd.Series, digits: int) -> str:
    """With more decimals where they are needed to tell the limits apart, or a ratio from 0."""
    estimate, lower, upper = numbers = row[["estimate", "lower", "upper"]].to_numpy(float)
    if np.isnan(estimate) or row["note"] == "reference":
        return "" if row["note"] == "curve" else str(row["note"]).capitalize()
    sizes = [(upper - lower) / 5, *(numbers if is_ratio(row["measure"]) else [])]
    needed = max([-int(np.floor(np.log10(size))) for size in sizes if 0 < size < np.inf], default=0)
    decimals = max(digits, min(needed, _MOST_DECIMALS))

    def text(value: float) -> str:
        if abs(value) >= 1e5 or (is_ratio(row["measure"]) and 0 < value < 10.0**-decimals):
            return f"{value:.1e}"
        return f"{value:z.{decimals}f}"

    return f"{text(estimate)} ({row['note'] if np.isnan(lower) else f'{text(lower)} to {text(upper)}'})"


def _pvalue_text(pvalue: float) -> str:
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def printed_lines(table: pd.DataFrame) -> Iterator[Printed]:
    """The heading of a section names its usual measure, and any line that has another says so."""
    keys, measures = list(table.index), list(table["measure"])
    for section, group in itertools.groupby(range(len(table)), lambda at: keys[at][:-2]):
        rows = list(group)
        usual = min(
            (measures[at] for at in rows), key=lambda own: (own.startswith("ratio of"), not is_ratio(own))
        )
        yield Printed("section", ": ".join(map(str, [*section, usual])))
        for (variable, measure), levels in itertools.groupby(rows, lambda at: (keys[at][-2], measures[at])):
            own, other = list(levels), "" if measure == usual else f" [{_briefly(measure, usual)}]"
            if len(own) == 1:
                yield Printed("variable", f"{variable}, {keys[own[0]][-1]}{other}", own[0])
            else:
                yield Printed("variable", f"{variable}{other}")
                yield from (Printed("level", str(keys[at][-1]), at) for at in own)


def _briefly(measure: str, usual: str) -> str:
    return "ratio of ratios" if measure == "ratio of " + usual.replace("ratio", "ratios", 1) else measure


def printed_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The text beside each row's label. A column that the user has added follows the rest."""
    forms: dict[str, tuple[str, Callable[[float], str]]] = {
        "n": ("N", count_text),
        "events": ("Events", count_text),
        "pvalue": ("p", _pvalue_text),
    }
    cells, digits = {}, table.attrs.get("digits", 2)
    for name in table.columns:
        if name == "estimate":
            heading = f"Estimate ({table.attrs.get('interval', 'interval')})"
            cells[heading] = [_estimate_text(row, digits) for _, row in table.iterrows()]
        elif name not in _NEEDED:
            heading, form = forms.get(name, (str(name), str))
            cells[heading] = ["" if pd.isna(value) else form(value) for value in table[name]]
    return pd.DataFrame(cells)


def _with_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """A plain table in which every piece of text, labels included, has been changed."""

    def changed(cell: object) -> object:
        return change(cell) if isinstance(cell, str) else cell

    renamed = pd.DataFrame(table).map(changed).rename(index=changed, columns=changed)
    return renamed.rename_axis(index=changed, columns=changed)


def _written(text: str, buf: Target) -> str | None:
    if buf is None:
        return text
    if isinstance(buf, str | os.PathLike):
        Path(buf).expanduser().write_text(text, encoding="utf-8")
    else:
        buf.write(text)
    return None


class PublicationTable(pd.DataFrame):
    """What `table` gives: a DataFrame of unrounded numbers, which prints and exports as a journal's table.

    It is indexed by `submodel`, `variable` and `level`. Rows can be picked or renamed, and columns added or
    dropped, before it is exported. `attrs["footnotes"]` lists the notes below it, which include the fit's
    warnings. `pandas.DataFrame(table)` is the plain table.
    """

    @property
    def _constructor(self) -> type[PublicationTable]:
        return PublicationTable

    def _has_layout(self) -> bool:
        """False once the user's changes have made it another kind of table."""
        if self.empty or self.index.nlevels < 2 or not self.columns.is_unique or {*_NEEDED} - {*self.columns}:
            return False
        numbers = [name for name in ("n", "events", "estimate", "lower", "upper", "pvalue") if name in self]
        is_numeric = all(self[name].dtype.kind in "fi" for name in numbers)
        return is_numeric and all(
            isinstance(text, str) for name in ("measure", "note") for text in self[name]
        )

    def _footnotes(self) -> list[str]:
        return list(self.attrs.get("footnotes", []))

    def _grid(self) -> tuple[list[str], list[tuple[Printed, list[str]]]]:
        cells = printed_cells(self)
        blank = [""] * cells.shape[1]
        lines = [
            (line, blank if line.row is None else list(cells.iloc[line.row])) for line in printed_lines(self)
        ]
        return list(cells.columns), lines

    def __repr__(self) -> str:
        if not self._has_layout():
            return super().__repr__()
        header, lines = self._grid()
        indents = {"section": "", "variable": "  ", "level": "    "}
        labels = ["", *(indents[line.kind] + line.label for line, _ in lines)]
        left = max(len(label) for label, (line, _) in zip(labels[1:], lines) if line.row is not None)
        rows = [header, *(cells for _, cells in lines)]
        widths = [max(map(len, column)) + 2 for column in zip(*rows)]
        text = [label.ljust(left) + "".join(map(str.rjust, row, widths)) for label, row in zip(labels, rows)]
        for note in self._footnotes():
            text += textwrap.wrap(note, max(left + sum(widths), 80), break_long_words=False)
        return "\n".join(line.rstrip() for line in text)

    def _repr_html_(self) -> str | None:
        return self.to_html()

    def to_html(self, buf: Target = None, *, caption: str | None = None, **options: object) -> str | None:
        """The table and its footnotes as HTML.

        Parameters
        ----------
        buf : path or text file, optional
            Where to write it. By default the text is returned.
        caption : str, optional
        **options
            Any of pandas' own options gives pandas' own layout, with a column for each number.
        """

        def safe(text: str) -> str:  # in ASCII, so that it reads the same on a page of any encoding
            return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()

        title = "" if caption is None else f"\n<caption>{safe(caption)}</caption>"
        notes = [f"<p><small>{safe(note)}</small></p>" for note in self._footnotes()]
        if options or not self._has_layout():
            opening, rest = pd.DataFrame(self).to_html(**options).split("\n", 1)
            return _written("\n".join([opening + title, rest, *notes]), buf)

        def row(first: str, tag: str, cells: list[str]) -> str:
            rest = "".join(f'<{tag} style="text-align: right">{safe(cell)}</{tag}>' for cell in cells)
            return f"<tr>{first}{rest}</tr>"

        header, lines = self._grid()
        body = []
        for line, cells in lines:
            if line.kind == "section":
                span = f'colspan="{len(header) + 1}" style="text-align: left"'
                body.append(row(f"<th {span}>{safe(line.label)}</th>", "td", []))
            else:
                style = f"text-align: left; padding-left: {2 if line.kind == 'level' else 1}em"
                body.append(row(f'<td style="{style}">{safe(line.label)}</td>', "td", cells))
        head = f"<thead>{row('<th></th>', 'th', header)}</thead>"
        parts = [f'<table class="dataframe">{title}', head, "<tbody>", *body, "</tbody>", "</table>", *notes]
        return _written("\n".join(parts), buf)

    def to_latex(
        self, buf: Target = None, *, caption: str | None = None, label: str | None = None, **options: object
    ) -> str | None:
        """The table and its footnotes as LaTeX, which needs the booktabs package.

        Parameters
        ----------
        buf : path or text file, optional
            Where to write it. By default the text is returned.
        caption, label : str, optional
            Either puts it in a `table` environment. As in pandas, they are LaTeX, and are not escaped.
        **options
            Any of pandas' own options gives pandas' own layout, with a column for each number.
        """
        notes = [
            rf"\par\noindent{{\footnotesize\raggedright {latex_text(note)}\par}}"
            for note in self._footnotes()
        ]
        if options or not self._has_layout():
            table = _with_text(self, latex_text if options.pop("escape", True) else str)
            options = {"escape": False, "multirow": False, **options}
            plain = table.to_latex(caption=caption, label=label, **options)
            return _written("\n".join([plain, *notes, ""]), buf)
        header, lines = self._grid()
        body = [" & ".join(["", *map(latex_text, header)]) + r" \\"]
        for line, cells in lines:
            words = latex_text(line.label)
            if line.kind == "section":
                body += [r"\midrule", rf"\multicolumn{{{len(header) + 1}}}{{l}}{{\textbf{{{words}}}}} \\"]
            else:
                first = (r"\quad " if line.kind == "level" else "") + words
                numbers = [latex_text(cell) for cell in cells]
                signed = [" ".join(_with_minus(word) for word in cell.split(" ")) for cell in numbers]
                body.append(" & ".join([first, *signed]) + r" \\")
        # Labels wrap, so that the table keeps to the page.
        opening = rf"\begin{{tabular}}{{p{{0.34\linewidth}}{'r' * len(header)}}}"
        body = [line if " & " not in line else r"\raggedright " + line for line in body]
        parts = [
            r"\noindent" + opening,
            r"\toprule",
            *body,
            r"\bottomrule",
            r"\end{tabular}\smallskip",
            *notes,
        ]
        titles = [rf"\{name}{{{text}}}" for name, text in (("caption", caption), ("label", label)) if text]
        if titles:
            parts = [r"\begin{table}", *titles, *parts, r"\end{table}"]
        return _written("\n".join([*parts, ""]), buf)

    def _for_spreadsheet(self, guard: Callable[[str], str]) -> pd.DataFrame:
        """The numbers, with the footnotes in a last column, where they leave the table a rectangle."""
        table = pd.DataFrame(self).copy()
        if "interval" in self.attrs and len(table):
            notes = " ".join([f"The limits are a {self.attrs['interval']}.", *self._footnotes()])
            table["footnotes"] = [notes, *[""] * (len(table) - 1)]
        return _with_text(table, guard)

    def to_csv(self, path_or_buf: Target = None, **options: object) -> str | None:
        """As in pandas: the unrounded numbers, and a column for the footnotes. No label can act as a formula."""
        return self._for_spreadsheet(spreadsheet_text).to_csv(path_or_buf, **options)

    def to_excel(
        self, excel_writer: str | os.PathLike[str] | IO[bytes] | pd.ExcelWriter, **options: object
    ) -> None:
        """As `to_csv`, for a workbook. pandas needs openpyxl for it."""
        table = self._for_spreadsheet(lambda text: "'" + text if text.startswith("=") else text)
        table.to_excel(excel_writer, **options)


def _with_minus(word: str) -> str:
    return word.replace("-", "$-$", 1) if word.lstrip("(").startswith("-") else word
