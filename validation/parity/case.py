"""What a case states, and how it is judged."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import FollowUpWarning
from sm_cure.r import _session
from validation.report import Unavailable

HERE = Path(__file__).parent
MODES = {
    "auto": "R where the package is installed and the call is quick, else the record",
    "live": "R where the package is installed, the slow calls too",
    "recorded": "always the record",
}
Tables = dict[str, pd.DataFrame]
Quantities = dict[str, Any]
"""By kind ("estimates", "SEs", "log-likelihood", ...): a number, an array, or numbers by name."""


@dataclass(frozen=True)
class Tolerance:
    """`scale` is "absolute", "relative", "SE" (in the reference's standard errors) or "below" (one-sided)."""

    bound: float
    scale: str = "absolute"

    def differences(self, ours: Any, theirs: Any, errors: Any) -> np.ndarray:
        if isinstance(theirs, Mapping):
            errors = [errors[name] for name in theirs] if self.scale == "SE" else None
            ours, theirs = [ours[name] for name in theirs], list(theirs.values())
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        if ours.shape != theirs.shape or not ours.size:
            raise ValueError(f"Cannot compare values of shapes {ours.shape} and {theirs.shape}.")
        if self.scale == "below":
            return np.maximum(theirs - ours, 0)
        return abs(ours - theirs) / np.abs({"absolute": 1, "relative": theirs, "SE": errors}[self.scale])

    def show(self, value: float) -> str:
        if self.scale == "relative":
            return f"{100 * value:.2g}%"
        if self.scale == "SE":
            return f"{value:.2f} SE"
        return (f"{value:.1e}" if value else "0") + (" below" if self.scale == "below" else "")


def within(bound: float, *kinds: str) -> dict[str, Tolerance]:
    return dict.fromkeys(kinds or ("estimates", "SEs", "log-likelihood"), Tolerance(bound))


@dataclass(frozen=True)
class Reference:
    value: Any
    package: str
    version: str
    source: str


def installed(package: str) -> bool:
    try:
        _session.version(package)
    except ImportError:
        return False
    return True


@dataclass(frozen=True)
class RCall:
    """R code that sees the case's tables by name, and gives a list of plain values."""

    package: str
    code: str
    slow: bool = False

    def live(self, tables: Tables) -> dict[str, Any]:
        value, said = _session.run(self.code, ["survival", self.package], **tables)
        return {
            "package": self.package,
            "version": _session.version(self.package),
            "R": _session.run("as.character(getRversion())")[0],
            "call": " ".join(self.code.split()),
            "data": fingerprint(tables),
            "warnings": said,
            "value": value,
        }

    def reference(self, name: str, tables: Tables, mode: str) -> Reference:
        wanted = mode == "live" or (mode == "auto" and not self.slow)
        if wanted and installed(self.package):
            found, source = self.live(tables), "live"
        elif record_file(name).is_file():
            found, source = json.loads(record_file(name).read_text(encoding="utf-8")), "recorded"
            now = fingerprint(tables)
            same_data = len(now) == len(found["data"]) and np.allclose(now, found["data"], 1e-8, 1e-6)
            if found["call"] != " ".join(self.code.split()) or not same_data:
                raise ValueError(
                    f"The record is of another call or other data: python -m validation.parity {name}"
                )
        else:
            raise Unavailable(f"{self.package} did not run, and {name} has no record.")
        return Reference(found["value"], self.package, found["version"], source)


@dataclass(frozen=True)
class Exact:
    """A maximum found by a separate implementation of the likelihood, stored under the case's name."""

    def reference(self, name: str, tables: Tables, mode: str) -> Reference:
        values = json.loads((HERE / "exact.json").read_text(encoding="utf-8"))
        return Reference(values[name], "independent", "", "stored")


def record_file(name: str) -> Path:
    return HERE / "recorded" / f"{name}.json"


def fingerprint(tables: Tables) -> list[float]:
    """Each table's length and the sum of its numbers: enough to notice that a record is of other data."""
    return [
        float(value)
        for table in tables.values()
        for value in (len(table), np.nansum(table.select_dtypes("number").to_numpy(float)))
    ]


def standard(results: Any) -> Quantities:
    """The quantities that every fit has. Variances, on their natural scale, count among the estimates."""
    found = {"estimates": dict(results.params), "SEs": dict(results.bse), "log-likelihood": results.llf}
    if hasattr(results, "variance_components"):
        found["estimates"] |= dict(results.variance_components["estimate"])
        found["SEs"] |= dict(results.variance_components["std_err"])
    return found


@dataclass(frozen=True)
class Case:
    """One comparison.

    Attributes
    ----------
    data
        Gives the tables, by name. `fit` takes them as keywords, and the R code sees them as variables.
    mapping
        Turns the reference's values into quantities on sm_cure's names and scale.
    tolerance
        One for each kind of quantity to compare.
    read
        Takes the same quantities from sm_cure's results.
    warns
        If the fit has no maximum, the warning that must say so, and words that it must hold.
    remark
        The opening of a warning that the fit gives of its model, and not of its numbers.
    known_miss, missed_kind
        Why, and for which quantity, the reference is known to lie outside the tolerance.
    """

    name: str
    data: Callable[[], Tables]
    fit: Callable[..., Any]
    against: RCall | Exact
    mapping: Callable[[Any], Quantities]
    tolerance: dict[str, Tolerance]
    read: Callable[[Any], Quantities] = standard
    warns: tuple[type[Warning], list[str]] | None = None
    remark: str = ""
    known_miss: str = ""
    missed_kind: str = "estimates"


@dataclass
class Outcome:
    """`largest` is the largest difference of each kind, and `faults` is empty if the case passes."""

    reference: Reference
    largest: dict[str, float] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)


def judge(case: Case, mode: str = "auto") -> Outcome:
    tables = case.data()
    outcome = Outcome(case.against.reference(case.name, tables, mode))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", FollowUpWarning)  # a remark on the data, not on the numbers
        warnings.simplefilter("ignore", DeprecationWarning)
        if case.remark:
            warnings.filterwarnings("ignore", case.remark)
        results = case.fit(**tables)
    if case.warns is None:
        outcome.faults += [f"{w.category.__name__}: {w.message}" for w in caught]
    else:
        said = " ".join(str(w.message) for w in caught if w.category is case.warns[0])
        outcome.faults += [f"No {case.warns[0].__name__} names {w}." for w in case.warns[1] if w not in said]
    if getattr(results, "converged", True) != (case.warns is None):  # a score has no fit
        outcome.faults.append(f"converged is {results.converged}.")

    ours, theirs = case.read(results), case.mapping(outcome.reference.value)
    for kind, tolerance in case.tolerance.items():
        differences = tolerance.differences(ours[kind], theirs[kind], theirs.get("SEs"))
        outcome.largest[kind] = largest = float(differences.max())
        if not largest <= tolerance.bound:
            where = (
                f" at {list(theirs[kind])[differences.argmax()]}" if isinstance(theirs[kind], Mapping) else ""
            )
            outcome.faults.append(
                f"{kind}: {tolerance.show(largest)}{where}, against {tolerance.show(tolerance.bound)}."
            )
    return outcome


def misses_as_known(case: Case, outcome: Outcome) -> bool:
    """Whether a known miss happens, and nothing else is wrong."""
    return bool(case.known_miss) and [fault.split(":")[0] for fault in outcome.faults] == [case.missed_kind]


def prefixed(block: str, values: Mapping[str, float], **names: str) -> dict[str, float]:
    """R's terms under sm_cure's names; `names` renames some."""
    names = {"(Intercept)": "Intercept", **names}
    return {f"{block}_{names.get(term, term)}": value for term, value in values.items()}
