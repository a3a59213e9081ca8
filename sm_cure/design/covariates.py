"""What the user says about covariates that have gaps, and about why they have them."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sm_cure.design import formula
from sm_cure.exceptions import choose


@dataclass(frozen=True)
class Covariate:
    """A regression model for one covariate that may be missing.

    Parameters
    ----------
    formula : str
        `"column ~ terms"`. The terms may use fully observed columns and earlier modelled ones.
    family : str, optional
        "normal", "lognormal", "logistic", "multinomial", "cumulative_logit" or "poisson". By default:
        logistic for two values; cumulative logit for an ordered categorical; multinomial for text, a
        categorical, or a number that some formula wraps in `C()`; and normal for other numbers.
    """

    formula: str
    family: str | None = None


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
    covariance: str | None = None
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


def _column_name(code: str, whole: str) -> str:
    match = re.fullmatch(r"""Q\(\s*(['"])(.*)\1\s*\)""", code)
    if not match and not code.isidentifier():
        raise ValueError(
            f"The left side of {whole!r} must name a column. For a log-normal covariate, use "
            "Covariate(formula, family='lognormal')."
        )
    return match.group(2) if match else code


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
    pattern = r"""\bobserved\(\s*(Q\(.*?['"]\s*\)|\w+)\s*\)"""
    return {_column_name(name, code) for code in side.expressions() for name in re.findall(pattern, code)}


def covariate_chain(covariates: CovariateModels | None) -> list[Link]:
    """The modelled columns, each with the right side of its model."""
    if isinstance(covariates, GeneralLocation):
        means = _side(formula.sides(covariates.means or "1", "means")[1], "means")
        return [Link(column, means) for column in [*covariates.categorical, *covariates.continuous]]
    links = []
    for item in _listed(covariates):
        model = item if isinstance(item, Covariate) else Covariate(item)
        left, right = formula.sides(model.formula, "Each of covariates")
        links.append(Link(_column_name(left, model.formula), _side(right, model.formula), model.family))
    chain = _by_column(links, "covariates")
    uses = {
        column: {name for code in link.side.expressions() for name in formula.columns_in(code, chain)}
        for column, link in chain.items()
    }
    _refuse_circle(uses, "covariates")
    return links


def missingness_chain(missingness: MissingnessModels | None, modelled: list[str]) -> list[Link]:
    """The columns whose `observed(...)` is modelled, each with the right side of its model."""
    links = []
    for text in _listed(missingness):
        left, right = formula.sides(text, "Each of missingness")
        match = re.fullmatch(r"observed\s*\((.*)\)", left)
        if not match:
            raise ValueError(f"The left side of the missingness model {text!r} must be observed(column).")
        links.append(Link(_column_name(match.group(1).strip(), text), _side(right, text)))
    uses = {column: indicators_in(link.side) for column, link in _by_column(links, "missingness").items()}
    for column in {*uses, *(name for names in uses.values() for name in names)}:
        if column not in modelled:
            raise ValueError(
                f"missingness uses observed({column}), but covariates= has no model for {column!r}."
            )
    _refuse_circle(
        {f"observed({a})": {f"observed({b})" for b in names} for a, names in uses.items()}, "missingness"
    )
    return links
