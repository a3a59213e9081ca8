"""Standard errors, intervals and Wald tests, with the interface of a statsmodels likelihood result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Never, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from sm_cure._types import Array
from sm_cure.exceptions import NotAvailableError, flag, listing, proportion, refuse_unknown
from sm_cure.results import pairwise, term_tests
from sm_cure.results.attributes import ReadAsCopy
from sm_cure.results.base import FittedModel
from sm_cure.results.exports import TextTable
from sm_cure.results.student import StudentEstimate

Matrix: TypeAlias = Array | pd.DataFrame | pd.Series | Sequence[object]
Restriction: TypeAlias = str | Matrix
"""A hypothesis in words, or a matrix R, or a pair (R, q) for R @ params = q."""


class _Contrasts(ContrastResults):
    """What `t_test` gives: statsmodels' result, with a summary whose exports keep every name as text."""

    def __init__(self, found: ContrastResults) -> None:
        self.__dict__.update(vars(found))

    def summary(
        self, xname: list[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> TextTable:
        return TextTable.like(super().summary(xname, alpha, title))


class WaldInference(FittedModel, LikelihoodModelResults):
    """All that follows from the estimates and their covariance."""

    internals: StudentEstimate
    normalized_cov_params = ReadAsCopy[Array]()

    @property
    def use_t(self) -> bool:
        """Whether tests and Wald intervals use Student's t and F. It can be set, and is saved with the fit."""
        return self.internals.state.use_t

    @use_t.setter
    def use_t(self, value: bool | None) -> None:
        if use_t := value is not None and flag("use_t", value):
            self._require_degrees()
        self.internals.state = replace(self.internals.state, use_t=use_t)

    @property
    def df_resid(self) -> float:
        """The number of rows, by weight, less the number of free parameters."""
        return self.internals.df_resid

    @df_resid.setter
    def df_resid(self, value: float) -> None:
        if not value > 0:
            raise ValueError(f"df_resid must be positive, not {value!r}.")
        self.internals.state = replace(self.internals.state, df_resid=float(value))

    @property
    def df_resid_inference(self) -> int:
        """With `cov_type="cluster"`, one less than the number of clusters. Tests use it in place of `df_resid`."""
        if self.internals.df_clusters is None:
            raise NotAvailableError(
                "df_resid_inference needs cov_type='cluster', without df_correction=False."
            )
        return self.internals.df_clusters

    def _require_degrees(self) -> None:
        if self.internals.df_inference <= 0:
            raise ValueError(
                f"t and F need residual degrees of freedom, and df_resid is {self.df_resid:g}. Weights count as "
                "frequencies, so they must add up to more than the number of parameters."
            )

    def _reference(self) -> stats.rv_continuous:
        """The distribution of an estimate's error over its standard error."""
        return stats.t(self.internals.df_inference) if self.use_t else stats.norm

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.internals.state.covariance).clip(0)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * self._reference().sf(abs(self.tvalues)), self.params.index)

    @property
    def _results(self) -> LikelihoodModelResults:
        """The same estimates as arrays. statsmodels' tests want them so, and its MICE looks for this name."""
        state = self.internals.state
        plain = LikelihoodModelResults(self.model, state.params.copy(), state.covariance.copy())
        plain.df_resid, plain.use_t = self.internals.df_inference, self.use_t
        return plain

    def _by_name(self, values: object, argument: str) -> object:
        """Anything labelled with parameter names, as an array in the order of `params`; the rest as it is.

        A restriction may leave parameters out, which then have the weight 0.
        """
        if (
            type(values) is tuple and len(values) == 2
        ):  # a restriction, and the values that it is tested against
            return self._by_name(values[0], argument), values[1]
        table = values.to_frame().T if isinstance(values, pd.Series) else values
        if not isinstance(table, pd.DataFrame) or not table.columns.isin(self.params.index).any():
            return values
        if unknown := [name for name in table.columns if name not in self.params.index]:
            raise ValueError(
                f"{argument} is labelled with {listing(unknown)}, which the model has no parameter for."
            )
        if argument == "cov_p":
            if {*table.index} != {*self.params.index} or {*table.columns} != {*self.params.index}:
                raise ValueError(f"{argument} needs a row and a column for each parameter.")
            return table.loc[self.params.index, self.params.index].to_numpy(float)
        ordered = table.reindex(columns=self.params.index, fill_value=0).to_numpy(float)
        return ordered[0] if isinstance(values, pd.Series) else ordered

    def _arguments_by_name(
        self, method: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
    ) -> dict[str, object]:
        _, *given = inspect.signature(method).bind(self, *args, **kwargs).arguments.items()
        return {name: self._by_name(value, name) for name, value in given}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of `params`, as a DataFrame; with arguments, as in statsmodels."""
        if "column" in kwargs and isinstance(np.ravel(kwargs["column"])[0], str):
            positions = np.vectorize(self.internals.problem.model.layout.position)(kwargs["column"])
            found = self.cov_params(*args, **kwargs | {"column": positions})
            return pd.DataFrame(found, kwargs["column"], kwargs["column"]) if positions.ndim else found
        if args or kwargs:
            named = self._arguments_by_name(LikelihoodModelResults.cov_params, args, kwargs)
            return self._results.cov_params(**named)
        return pd.DataFrame(self.internals.state.covariance.copy(), self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 - alpha, with the lower limit in column 0 and the upper in column 1."""
        reach = self._reference().isf(proportion("alpha", alpha) / 2) * self.bse
        return pd.concat([self.params - reach, self.params + reach], axis=1)

    def t_test(
        self, r_matrix: Restriction, cov_p: Matrix | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as `"incidence_trt = 0"`; as in statsmodels."""
        if use_t:
            self._require_degrees()
        return _Contrasts(
            self._results.t_test(self._by_name(r_matrix, "r_matrix"), self._by_name(cov_p, "cov_p"), use_t)
        )

    def wald_test(
        self, r_matrix: Restriction, *args: object, scalar: bool = True, **kwargs: object
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as `"incidence_trt = 0, latency_trt = 0"`; as in statsmodels."""
        named = self._arguments_by_name(LikelihoodModelResults.wald_test, (r_matrix, *args), kwargs)
        if named.get("use_f"):
            self._require_degrees()
        return self._results.wald_test(**{"scalar": scalar, **named})

    def _term_restrictions(self, skip_single: bool, combine_terms: Sequence[str]) -> list[tuple[str, Array]]:
        """Each parameter is in units of its standard error, so that no column's scale can lower a test's rank."""
        rows, fixed = np.diag(1 / self.bse.where(self.bse > 0, 1)), self.internals.fixed
        terms = self.internals.problem.model.layout.terms
        free = {term: [at for at in index if at not in fixed] for term, index in terms.items()}
        found = [(term, rows[index]) for term, index in free.items() if len(index) > int(skip_single)]
        for text in combine_terms:
            index = [at for term, own in free.items() if text in term for at in own]
            if not index:
                raise ValueError(
                    f"combine_terms has {text!r}, which is in the name of no term with free parameters."
                )
            found.append((text, rows[index]))
        return found

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Restriction]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint Wald test of each formula term, such as all the levels of a factor.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one free parameter.
        extra_constraints : list of (name, restriction), optional
            Further tests, each written as for `wald_test`.
        combine_terms : list of str, optional
            For each, one test of all the terms whose names contain it: `["rx"]` tests rx in every submodel.
        scalar : bool
            False makes each statistic a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        texts = [] if combine_terms is None else combine_terms
        if isinstance(texts, str):
            texts = [texts]
        tests = [
            *self._term_restrictions(flag("skip_single", skip_single), texts),
            *(extra_constraints or []),
        ]
        if not all(isinstance(test, tuple | list) and len(test) == 2 for test in tests):
            raise ValueError("extra_constraints must be a list of pairs (name, restriction).")
        rows = []
        for _, restriction in tests:
            test = self.wald_test(restriction, scalar=scalar)
            degrees = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
            rows.append([test.statistic, float(test.pvalue), *degrees])
        columns = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if self.use_t else [])]
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def term_tests(self) -> pd.DataFrame:
        """Wald tests that each term has no effect: in each submodel that has it, and in both at once.

        A factor's or a spline's columns are tested together, on the fit's own covariance. Each term is tested
        given all the others, so beside an interaction a main effect is that at the other variable's reference
        level, or 0. Levels that stand in for an intercept are tested for being equal. Parameters held by
        `fixed=` are not tested.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `pvalue`, indexed by `term` and `submodel`. The submodel "both" is the incidence,
            or membership, together with the latency. A term's "shape" or "tvc" coefficients have a row of their
            own, and also count in its "latency". The statistic is chi-squared; with `use_t` it is F, and
            there is a `df_denom`. It is NaN, with a warning, for a term that has no finite estimate.
        """
        return term_tests.term_tests(self.internals, self.wald_test)

    def _joint_pvalue(self, index: list[int], constant: Array) -> float:
        return term_tests.joint_pvalue(self.internals, index, constant, self.wald_test)

    def t_test_pairwise(
        self,
        term_name: str | None = None,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
        **unknown: Never,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels in one submodel, with p-values adjusted for their number.

        Parameters
        ----------
        term_name : str
            As in `wald_test_terms`, such as "incidence_rx"; or just "rx", if only one submodel has it.
        method : str or list of str
            The adjustments, as in statsmodels' `multipletests`.
        alpha : float
            The level of the tests. The intervals, which are not adjusted, have level 1 - alpha.
        factor_labels : list of str, optional
            What to call the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The table is its `result_frame`.
        """
        refuse_unknown(unknown, ["term_name", "method", "alpha", "factor_labels"], "t_test_pairwise")
        problem = self.internals.problem
        name = pairwise.full_name(problem, term_name)
        levels, coding = pairwise.level_coding(problem, name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels needs a label for each of the levels {listing(levels, 10)}.")
        pairs = pairwise.pairs(levels if factor_labels is None else list(factor_labels), coding)
        contrasts = np.zeros((len(pairs), len(problem.model.layout)))
        contrasts[:, problem.model.layout.terms[name]] = list(pairs.values())
        # statsmodels forms the covariance of all the tests, so it gets a few at a time.
        tests = [self.t_test(part) for part in np.array_split(contrasts, len(pairs) // 500 + 1)]
        table = pd.concat([test.summary_frame(alpha=proportion("alpha", alpha)) for test in tests])
        table.index = pd.Index(list(pairs))
        for each in [method] if isinstance(method, str) else method:
            rejected, adjusted = multipletests(np.hstack([test.pvalue for test in tests]), alpha, each)[:2]
            table[f"pvalue-{each}"], table[f"reject-{each}"] = adjusted, rejected
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=name,
            contrast_labels=list(pairs),
            term_encoding_matrix=coding,
        )
