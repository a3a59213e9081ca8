"""The table that one fold is fitted to. It has learnt nothing from the rows that are held out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.joint_study import JointStudy
from sm_cure.design.language.expressions import ROW, Expression
from sm_cure.design.language.stateful import Learnt
from sm_cure.design.language.summaries import learn_summaries
from sm_cure.design.matrices import level_codes
from sm_cure.design.study import Study
from sm_cure.design.table import Table
from sm_cure.design.visits import owners


def _whole_table_terms(study: Study) -> list[Expression]:
    predictors = study.all_predictors()
    if study.incomplete is not None:
        predictors += [
            part.predictor for part in (*study.incomplete.covariates, *study.incomplete.missingness)
        ]
    return [each for predictor in predictors for each in predictor.expressions if each.needs_whole_table]


def training_table(study: Study, weights: Array) -> Table:
    """The table of the rows with these `weights`, and their visits. Knots, levels, means and so on are learnt afresh.

    A column may be constant in a fold, which only an unpenalised fit refuses.
    """
    table, terms, kept = study.table, _whole_table_terms(study), weights > 0
    stale = {ROW, *(name for each in terms for name in each.stored)}

    def part(frame: pd.DataFrame) -> pd.DataFrame:
        if isinstance(study, JointStudy):
            own = kept[owners(frame, study.frame, study.key)]
        else:
            own = kept[frame[ROW].to_numpy()]
        return frames.select(frame[own], [name for name in frame if name not in stale])

    learnt: dict[str, Learnt] = {}
    for each in terms:
        learnt |= learn_summaries(each.code, part(each.frame), study.namespace)
    # An outcome or a grouping is not learnt: it means the same in every fold.
    relearnt = {each.code for predictor in study.all_predictors() for each in predictor.expressions}
    fixed = {*study.response[1], *(code for factor in study.factors for code in factor.parts)} - relearnt
    learnt |= {key: own for key, own in table.learnt.items() if key.rpartition(" #")[0] in fixed}
    others = {name: part(long) for name, long in table.others.items()}
    frame = part(study.frame)
    return replace(
        table,
        frame=frame.assign(**{frames.WEIGHTS: weights[kept]}) if frames.WEIGHTS in frame else frame,
        any_rank=True,
        positions=table.positions[kept],
        others=others,
        learnt=learnt,
        notes=[],
        dropped=dict.fromkeys(table.dropped, 0),
    )


def require_terms_by_row(study: Study) -> None:
    """Refuse a term that needs other rows even when its summaries are held, as a rank or a lag does."""
    for each in _whole_table_terms(study):
        frame = each.frame.drop(columns=each.stored)
        namespace = replace(study.namespace, learnt=learn_summaries(each.code, frame, study.namespace))
        if Expression(each.code, frame, namespace, each.term).is_kept:
            raise ValueError(
                f"{each.code} depends on other rows, or on another table, so it cannot be evaluated for held-out rows. "
                "If it tells nothing of their outcomes, store it as a column."
            )


def _refused(read: Callable[[pd.DataFrame], object], rows: pd.DataFrame) -> Array:
    """The rows that `read` fails on. They are found by halving, since it refuses them all for the sake of one."""
    try:
        read(rows)
    except ValueError:
        if len(rows) == 1:
            return np.ones(1, bool)
        halves = rows.iloc[: len(rows) // 2], rows.iloc[len(rows) // 2 :]
        return np.concatenate([_refused(read, half) for half in halves])
    return np.zeros(len(rows), bool)


def _codes(expression: Expression, levels: list[object], rows: pd.DataFrame) -> Array:
    return level_codes(expression(rows), levels, expression.code, rows.index)


def unseen_levels(study: Study, rows: pd.DataFrame) -> dict[str, Array]:
    """For each factor and stratum of a fold's study, the `rows` whose level it has no estimate for."""
    readers: dict[str, tuple[Callable[[pd.DataFrame], object], list[str]]] = {}
    predictors = study.all_predictors()
    if study.incomplete is not None:
        predictors += [part.predictor for part in study.incomplete.covariates]
    for matrix in (own for part in predictors for own in (part.matrix, *part.further.values())):
        for code, expression in matrix.expressions.items():
            if (levels := matrix.levels(code)) is not None and all(
                name in rows for name in expression.variables
            ):
                readers[code] = partial(_codes, expression, levels), expression.variables
    if study.strata is not None:
        readers[study.strata.name] = (
            study.strata.of,
            [n for own in study.strata.expressions for n in own.variables],
        )
    found = {}
    for code, (read, variables) in readers.items():
        modelled = [name for name in variables if name in study.namespace.modelled]
        observed = np.flatnonzero(rows[modelled].notna().to_numpy().all(axis=1))
        if not len(observed):
            continue
        own = rows[list(dict.fromkeys(variables))].iloc[observed]
        kind = own.groupby(list(own), observed=True, dropna=False, sort=False).ngroup().to_numpy()
        _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
        if (refused := _refused(read, rows.iloc[observed[first]])[kind]).any():
            found[code] = np.isin(np.arange(len(rows)), observed[refused])
    return found
