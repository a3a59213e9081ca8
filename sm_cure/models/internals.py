"""A model as the rest of the package sees it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Generic, Protocol, Self, TypeVar

from sm_cure.design import formula
from sm_cure.design.table import Table
from sm_cure.inference.state import State
from sm_cure.models import record
from sm_cure.models.specification import Specification
from sm_cure.results.base import FittedModel
from sm_cure.results.fitted import CureResults
from sm_cure.results.interface import Found


class _Buildable(Protocol):
    @classmethod
    def _from_table(cls, specification: Specification, table: Table) -> Self: ...

    def _results(self, found: Found) -> FittedModel: ...


Model = TypeVar("Model", bound=_Buildable)
Other = TypeVar("Other", bound=_Buildable)


class Internals(Generic[Model]):
    """What results, studies and plots may ask of a model. It can change between releases.

    Attributes
    ----------
    specification : Specification
    table : Table
        The rows and columns that the model uses.
    problem : Problem
        The two put together: the designs, the row likelihood and the arrays.
    """

    def __init__(self, model: Model, specification: Specification, table: Table) -> None:
        self.model, self.specification, self.table = model, specification, table
        self.problem = specification.assemble(table)

    def facts(self) -> dict[str, str]:
        """What the header of a summary says of the model."""
        return self.specification.facts(self.problem)

    def changed(self, **changes: object) -> Model:
        """The model with other values in its specification, on the same rows."""
        return self.other(type(self.model), dataclasses.replace(self.specification, **changes))  # type: ignore[arg-type]

    def with_terms(self, terms: Mapping[str, Sequence[str]]) -> Model:
        """The model with only some of each submodel's fixed terms. Its offsets, strata and the like stay."""
        own, sides = self.specification, {}
        for key, submodel in own.submodels().items():
            intercept = "1" if () in formula.terms(submodel.side.fixed) else "0"
            offsets = [f"offset({code})" for code in submodel.side.offsets]
            sides["cure" if key == "incidence" else key] = "~ " + " + ".join(
                [intercept, *terms[key], *offsets]
            )
        specials = own.specials()
        tvc = [
            f"tvc({each.code}, {each.knots if isinstance(each.knots, int) else list(each.knots)})"
            for each in specials.tvc
        ]
        return self.changed(formula=f"{own.outcome} ~ {' + '.join(['1', *specials.terms(), *tvc])}", **sides)

    def on(self, table: Table) -> Model:
        """The same model on other rows."""
        return type(self.model)._from_table(self.specification, table)

    def other(self, model_class: type[Other], specification: Specification) -> Other:
        """Any other model on the same rows."""
        return model_class._from_table(specification, self.table)

    def results(self, found: Found) -> FittedModel:
        """The results object for what a fit of this model has found, here or in another process."""
        return self.model._results(found)

    def estimated(self, state: State) -> CureResults:
        """As `results`, for what `fit` has found."""
        results = self.results(state)
        assert isinstance(results, CureResults)
        return results

    def pickled(self, found: Found | None) -> tuple[object, ...]:
        """What `__reduce__` returns for the model, or for the results that hold what was `found`."""
        return record.restore, (record.make(self.specification, self.table, found),)

    def __reduce__(self) -> tuple[object, ...]:
        # A worker rebuilds the problem from the model's record: patsy's designs cannot be pickled.
        return getattr, (self.model, "internals")
