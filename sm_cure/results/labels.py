"""Readable names for variables, levels and submodels, which tables and plots share."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping

from sm_cure._types import LabelMap
from sm_cure.design.columns import categorical
from sm_cure.design.language import names, tokens
from sm_cure.design.study import Study
from sm_cure.exceptions import as_dict, listing, suggestion

SPLINES = ("bs", "ns", "cr", "cc")
_WRAPPERS = (*names.FACTOR_FUNCTIONS, *SPLINES, "I", "poly", "cut", "droplevels", "addNA")
"""Functions that say how their first argument is coded, which a table's rows show in any case."""
_NAME_OR_TEXT = re.compile(r"""Q\((['"]).*?\1\)|`.*?`|(['"]).*?\2|(?<![\w.])[^\W\d][\w.]*""")


def first_argument(code: str, functions: Collection[str]) -> str | None:
    """That of `code`, if it is a call of one of the functions."""
    for function in functions:
        if inside := tokens.inside(tokens.read(code), function):
            first = tokens.split(inside, {","})[0][1]
            return None if tokens.has(first, {"="}) else tokens.source(code, first)
    return None


def subject(code: str, columns: Collection[str], wrappers: Collection[str] = _WRAPPERS) -> str:
    """What an expression is about: `rx` for `C(rx, Sum)`, and `log(age)` for `ns(log(age), 3)`."""
    while (inner := first_argument(code, wrappers)) is not None:
        code = inner
    return names.column_named(code, columns) or code


def level_text(level: object) -> str:
    return f"{level:.10g}" if isinstance(level, float) else str(level)


class Labels:
    """The user's `labels`, with the names in the data and the formula for whatever they leave out.

    `others` are further names that they may use, with their levels if they have any.
    """

    def __init__(
        self,
        labels: LabelMap | None,
        study: Study,
        others: Mapping[Hashable, Collection[object]] | None = None,
    ) -> None:
        self._given = as_dict("labels", labels)
        matrices = [predictor.matrix for predictor in study.predictors.values()]
        self._columns = {*study.frame.columns, *(name for each in matrices for name in each.variables)}
        if not self._given:
            return
        levels: dict[Hashable, list[object]] = {name: [] for name in (*self._columns, *study.response[1])}
        for matrix in matrices:
            for code, expression in matrix.expressions.items():
                own = matrix.levels(code)
                if own is None and expression.fitted.ndim == 1 and set(expression.fitted) == {0, 1}:
                    own = [0, 1]
                for name in {code, subject(code, self._columns)}:
                    levels.setdefault(name, []).extend(own or [])
        for other, extra in (others or {}).items():
            levels.setdefault(other, []).extend(extra)
        for key, text in self._given.items():
            _check(key, text, levels, study)

    def name(self, name: Hashable, default: str) -> str:
        return self._given.get(name, default)

    def variable(self, code: str) -> str:
        """An expression in words, in which each column has its label."""
        inner = subject(code, self._columns)
        if code in self._given or inner in self._given or inner in self._columns:
            return self._given.get(code, self._given.get(inner, inner))
        return _NAME_OR_TEXT.sub(self._word, inner)

    def _word(self, match: re.Match[str]) -> str:
        word = match[0]
        bare = word[3:-2] if word.startswith("Q(") else word.strip("`")
        is_called = match.string[match.end() :].startswith("(")
        if bare in self._columns and not is_called:
            return self._given.get(bare, bare)
        return word.removeprefix("np.")

    def level(self, code: str, level: object) -> str:
        keys = [(name, level) for name in (code, subject(code, self._columns))]
        return next((self._given[key] for key in keys if key in self._given), level_text(level))


def _check(key: Hashable, text: object, levels: Mapping[Hashable, list[object]], study: Study) -> None:
    """One dict can serve all of a paper's tables and plots, so any column of the data may have a label."""
    advice = "A key is a variable, a submodel, or a pair (variable, level)."
    if not isinstance(text, str):
        raise ValueError(f"labels gives {key!r} the label {text!r}, which is not text. {advice}")
    name, *level = key if isinstance(key, tuple) and len(key) == 2 else (key,)
    source = study.table.source
    if name not in levels and source is not None and name not in source:  # a saved fit has no source
        raise ValueError(
            f"labels has {key!r}, which is in neither the model nor its data.{suggestion(name, levels)} {advice}"
        )
    known = list(levels.get(name, []))
    if level and known and level[0] not in known:
        if source is not None and name in source and level[0] in categorical(source[name]).categories:
            return  # a level that none of the fitted rows has
        raise ValueError(
            f"labels has {key!r}, but the levels of {name} are {listing(map(repr, dict.fromkeys(known)), 10)}."
        )
