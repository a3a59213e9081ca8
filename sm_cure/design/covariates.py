"""What the user says about covariates that have gaps, and about why they have them."""

from __future__ import annotations

import ast
import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sm_cure._types import FamilyName
from sm_cure.design import formula
from sm_cure.design.language import names, syntax
from sm_cure.exceptions import choose


@dataclass(frozen=True)
class Covariate:
    """A regression model for one covariate that may be missing.

    Parameters
    ----------
    formula : str
        `"column ~ terms"`. The terms may use fully observed columns and earlier modelled ones. A column's name
        alone means `"column ~ 1"`.
    family : str, optional
        "normal", "lognormal", "logistic", "multinomial", "cumulative_logit" or "poisson". By default:
        logistic for two values; cumulative logit for an ordered categorical; multinomial for text, a
        categorical, or a number that some formula wraps in `C()` or `factor()`; and normal for other numbers.
    """

    formula: str
    family: FamilyName | None = None


@dataclass(frozen=True)
class GeneralLocation:
    """Cell probabilities for the categorical covariates, and a multivariate normal in each cell.

    Parameters
    ----------
    categorical, continuous : sequence of str
        Column names. Any of the columns may have gaps.
    covariance : {"separate", "common"}, optional
        One covariance matrix per cell, or one for all. Separate by default; common if `means` is given.
    means : str, optional
        A formula in the categorical columns, such as `"~ C(a) + C(b)"`, in place of a free mean per cell.
    structural_zeros : sequence of dict
        Cells that cannot occur, such as `[{"sex": "male", "pregnant": 1}]`. A dict that leaves a column
        out covers all its levels.
    """

    categorical: Sequence[str] = ()
    continuous: Sequence[str] = ()
    covariance: Literal["separate", "common"] | None = None
    means: str | None = None
    structural_zeros: Sequence[Mapping[str, object]] = ()

    def __post_init__(self) -> None:
        for name in ("categorical", "continuous", "structural_zeros"):
            value = getattr(self, name)
            object.__setattr__(self, name, (value,) if isinstance(value, str | Mapping) else tuple(value))
        columns = [*self.categorical, *self.continuous]
        if not columns or len(set(columns)) < len(columns):
            raise ValueError(f"GeneralLocation needs one or more columns, each named once, not {columns}.")
        covariance = self.covariance or ("common" if self.means else "separate")
        object.__setattr__(self, "covariance", choose("covariance", covariance, ["separate", "common"]))
        if self.means and (covariance != "common" or not self.continuous):
            raise ValueError("GeneralLocation(means=...) needs continuous columns and covariance='common'.")
        for cell in self.structural_zeros:
            if not isinstance(cell, Mapping) or not cell or not set(cell) <= set(self.categorical):
                raise ValueError(
                    f"A structural zero must be a dict keyed by categorical columns, not {cell!r}."
                )
        object.__setattr__(self, "structural_zeros", tuple(dict(cell) for cell in self.structural_zeros))


@dataclass(frozen=True)
class Link:
    """One step of a chain: the `column` on the left, and the right side."""

    column: str
    side: formula.RightSide
    family: str | None = None


def _column_name(node: ast.expr, whole: str) -> str:
    if not isinstance(node, syntax.Free):
        raise ValueError(
            f"The left side of {whole!r} must name a column. For a log-normal covariate, use "
            "Covariate(formula, family='lognormal')."
        )
    return node.name


def _indicated(node: ast.AST, whole: str) -> str | None:
    """The column, if a node is `observed(column)`."""
    is_indicator = (
        isinstance(node, ast.Call) and syntax.function_of(node) == "observed" and len(node.args) == 1
    )
    return _column_name(node.args[0], whole) if is_indicator else None  # type: ignore[attr-defined]


def _left_and_right(written: object) -> tuple[str, str]:
    """A column's name alone stands for `name ~ 1`."""
    if isinstance(written, str) and "~" not in written:
        name = written.strip()
        return name if name.startswith(("Q(", "`")) else names.quoted(name), "1"
    left, right = formula.sides(written, "Each of covariates")
    return left or "None", right


def _side(text: str, whole: str) -> formula.RightSide:
    side = formula.right_side(text)
    if side.random:
        raise ValueError(f"Random terms are not supported in covariate or missingness models: {whole!r}.")
    return side


CovariateModels = str | Covariate | Sequence[str | Covariate] | GeneralLocation
MissingnessModels = str | Sequence[str]


def _listed(items: object) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]


def _refuse_circle(uses: dict[str, set[str]], argument: str) -> None:
    try:
        graphlib.TopologicalSorter(uses).prepare()
    except graphlib.CycleError as error:
        raise ValueError(
            f"The chain in {argument} is circular: {' -> '.join(error.args[1])}. "
            "Each model may use only the ones before it."
        ) from None


def _by_column(links: list[Link], argument: str) -> dict[str, Link]:
    columns = [link.column for link in links]
    for column in columns:
        if columns.count(column) > 1:
            raise ValueError(f"{argument} has two models for {column!r}.")
    return dict(zip(columns, links))


def indicators_in(side: formula.RightSide) -> set[str]:
    """The columns whose `observed(...)` a right side uses."""
    found = (_indicated(node, code) for code in side.expressions() for node in ast.walk(syntax.tree(code)))
    return {name for name in found if name is not None}


def covariate_chain(covariates: CovariateModels | None) -> list[Link]:
    """The modelled columns, each with the right side of its model."""
    if isinstance(covariates, GeneralLocation):
        means = _side(formula.sides(covariates.means or "1", "means")[1], "means")
        return [Link(column, means) for column in [*covariates.categorical, *covariates.continuous]]
    links = []
    for item in _listed(covariates):
        model = item if isinstance(item, Covariate) else Covariate(item)
        left, right = _left_and_right(model.formula)
        column = _column_name(syntax.tree(left), model.formula)
        links.append(Link(column, _side(right, model.formula), model.family))
    chain = _by_column(links, "covariates")
    uses = {
        column: {name for code in link.side.expressions() for name in names.columns_in(code, chain)}
        for column, link in chain.items()
    }
    _refuse_circle(uses, "covariates")
    return links


def missingness_chain(missingness: MissingnessModels | None, modelled: list[str]) -> list[Link]:
    """The columns whose `observed(...)` is modelled, each with the right side of its model."""
    links = []
    for text in _listed(missingness):
        left, right = formula.sides(text, "Each of missingness")
        indicated = _indicated(syntax.tree(left or "None"), text)
        if indicated is None:
            raise ValueError(f"The left side of the missingness model {text!r} must be observed(column).")
        links.append(Link(indicated, _side(right, text)))
    uses = {column: indicators_in(link.side) for column, link in _by_column(links, "missingness").items()}
    for column in {*uses, *(name for used in uses.values() for name in used)}:
        if column not in modelled:
            raise ValueError(
                f"missingness uses observed({column}), but covariates= has no model for {column!r}."
            )
    _refuse_circle(
        {f"observed({a})": {f"observed({b})" for b in used} for a, used in uses.items()}, "missingness"
    )
    return links
