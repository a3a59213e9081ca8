"""The results of `fit`, with the interface of a statsmodels likelihood result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from sm_cure import workers
from sm_cure._types import Array, Seed
from sm_cure.exceptions import NotAvailableError, count, listing, proportion
from sm_cure.inference import baseline_table, derived, imputation, intervals
from sm_cure.inference.bootstrap import bootstrap
from sm_cure.inference.follow_up.notes import typical_waiting
from sm_cure.inference.state import State
from sm_cure.integration.likelihood import Likelihood
from sm_cure.prediction.fitted_estimate import FittedEstimate
from sm_cure.results import summary
from sm_cure.results.base import FittedModel
from sm_cure.results.bootstrap import BootstrapResults
from sm_cure.results.interface import Model

Matrix: TypeAlias = Array | pd.DataFrame | pd.Series | Sequence[object]
Restriction: TypeAlias = str | Matrix
"""A hypothesis in words, or a matrix R, or a pair (R, q) for R @ params = q."""
_METHODS = {"ml": "Maximum likelihood", "reml": "EM-REML", "mcem": "Monte Carlo EM"}


class CureResults(FittedModel, LikelihoodModelResults):
    """A fitted cure model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Named `<block>_<term>`. A Cox baseline's jumps are not among them; see `baseline`.
    llf, aic, bic : float
        `llf` has every constant. The criteria count the free entries of `params`, and BIC uses the
        weighted number of rows. All three are NaN for REML, which has no likelihood.
    converged : bool
        Whether the estimate is at a finite maximum.
    nobs : int
        The number of rows fitted.
    method : str
        "ml", "reml", "mcem", or the name of the statsmodels optimiser.
    integration_error : float
        How much the log-likelihood changes under a finer quadrature rule; 0 if there is no integral.
    mle_retvals : dict
        `converged` and `iterations`; for a latent-class fit, each start's log-likelihood.
    """

    internals: FittedEstimate
    _internals_class: ClassVar[type[FittedEstimate]] = FittedEstimate

    def __init__(self, model: Model, state: State) -> None:
        self.internals, names = self._internals_class(model.internals.problem, state), state.names
        LikelihoodModelResults.__init__(self, model, pd.Series(state.params, names), state.covariance)
        self._cache: dict[str, object] = {}
        self.cov_type, self.method, self.converged = state.cov_type, state.method, state.converged
        self.nobs, self.integration_error = len(self.internals.problem.study.outcome), state.integration_error
        self.df_modelwc = len(names) - len(state.fixed)
        self.df_model, self.df_resid = self.df_modelwc - model.k_constant, self.nobs - self.df_modelwc
        self.aic = 2 * self.df_modelwc - 2 * state.llf
        self.bic = float(
            np.log(self.internals.problem.study.outcome.weights.sum()) * self.df_modelwc - 2 * state.llf
        )
        self.mle_retvals = {"converged": state.converged, "iterations": state.iterations, **state.details}
        self.mle_settings = {"optimizer": "newton" if state.method == "ml" else state.method, **state.options}

    @property
    def llf(self) -> float:
        return self.internals.state.llf

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.internals.state.covariance).clip(0)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.ndtr(-abs(self.tvalues))

    @property
    def monte_carlo_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate of a `method="mcem"` fit."""
        if self.method != "mcem":
            raise NotAvailableError("monte_carlo_error needs a fit with method='mcem'.")
        return pd.Series(self.internals.state.details["monte_carlo_error"], self.params.index)

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline at covariates 0, on its natural scale, with standard errors and 95% intervals.

        A Cox baseline has a row per event time, with its `jump` and the `cumulative_hazard` (or, in a
        promotion-time model, `F`). A piecewise one has a row per interval, and a parametric one a row per
        shape parameter. If covariates of 0 are too far from the data for the hazard to be a finite number, as
        the year 0 can be, the table is for their means, which it gives in columns named `at <term>`.
        """
        if not self.internals.problem.model.baseline.has_density:
            return baseline_table.cox_table(
                self.internals.problem, self.internals.point, self.internals.covariance
            )
        return super().baseline

    def _plain(self) -> LikelihoodModelResults:
        """The same estimates as arrays, which is how statsmodels' tests want them."""
        plain = LikelihoodModelResults(
            self.model, self.internals.state.params, self.internals.state.covariance
        )
        plain.df_resid = self.df_resid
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
            return self.cov_params().loc[kwargs["column"], kwargs["column"]]
        if args or kwargs:
            named = self._arguments_by_name(LikelihoodModelResults.cov_params, args, kwargs)
            return self._plain().cov_params(**named)
        return pd.DataFrame(self.internals.state.covariance.copy(), self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 - alpha, with the lower limit in column 0 and the upper in column 1."""
        reach = intervals.critical(alpha) * self.bse
        return pd.concat([self.params - reach, self.params + reach], axis=1)

    def t_test(
        self, r_matrix: Restriction, cov_p: Matrix | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as `"incidence_trt = 0"`; as in statsmodels."""
        return self._plain().t_test(self._by_name(r_matrix, "r_matrix"), self._by_name(cov_p, "cov_p"), use_t)

    def wald_test(
        self, r_matrix: Restriction, *args: object, scalar: bool = True, **kwargs: object
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as `"incidence_trt = 0, latency_trt = 0"`; as in statsmodels."""
        named = self._arguments_by_name(LikelihoodModelResults.wald_test, (r_matrix, *args), kwargs)
        return self._plain().wald_test(scalar=scalar, **named)

    def wald_test_terms(self) -> WaldTestResults:
        """A joint Wald test of each formula term, such as all the levels of a factor."""
        identity, rows = np.eye(len(self.params)), {}
        for term, index in self.internals.problem.model.layout.terms.items():
            if free := [at for at in index if at not in self.internals.fixed]:
                test = self.wald_test(identity[free])
                rows[term] = test.statistic, float(test.pvalue), len(free)
        table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available, because a term can be in several submodels."""
        raise NotAvailableError(
            "t_test_pairwise is not available. Name the coefficients in t_test, or use contrast."
        )

    def remove_data(self) -> NoReturn:
        """Not available, because predictions and standard errors are rebuilt from the data."""
        raise NotAvailableError(
            "remove_data is not available: a fit needs its columns. Share params and cov_params()."
        )

    def profile_conf_int(self, names: str | Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Profile-likelihood intervals, which stay valid where Wald intervals do not.

        Parameters
        ----------
        names : str or sequence of str, optional
            The parameters; by default all that are free.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            `lower` and `upper`. A limit is infinite if the likelihood never falls far enough.
        """
        if self.method == "reml" or self.cov_type != "nonrobust":
            raise NotAvailableError(
                "Profile intervals need a maximum-likelihood fit with cov_type='nonrobust'."
            )
        free = [name for name in self.params.index if name not in self.internals.state.fixed]
        proportion("alpha", alpha)
        limits = {}
        for name in free if names is None else [names] if isinstance(names, str) else names:
            at = self.internals.problem.model.layout.position(name)
            if at in self.internals.fixed:
                raise ValueError(f"{name} was held fixed, so it has no interval.")
            limits[name] = self.internals.profile_interval(at, alpha)
        return pd.DataFrame.from_dict(limits, "index", columns=["lower", "upper"])

    def bootstrap(
        self, nrep: int = 100, *, seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> BootstrapResults:
        """Refit on resampled units: rows, subjects, levels of the outermost random factor, or robust clusters.

        Each replicate keeps the fit's factor levels, knots, centring and cuts.

        Parameters
        ----------
        nrep : int
            The number of replicates.
        seed : int or Generator, optional
            With the same seed, the numbers do not depend on `n_jobs` or on the joblib backend.
        n_jobs : int, optional
            As in joblib; -1 uses all cores.
        progress : bool, optional
            Show a bar. By default, only on a terminal or in a notebook.

        Returns
        -------
        BootstrapResults
            A `ConvergenceWarning` says how many replicates failed, and why.
        """
        fit = self.internals
        # A coefficient that has run off in the fit may be finite in a replicate.
        start = np.clip(fit.point.x, -6, 6)
        draws, failures = bootstrap(
            self.model.internals,
            fit.refit_request(),
            start,
            fit.state.clusters,
            nrep=count("nrep", nrep),
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        return BootstrapResults(draws, failures)

    def impute(self, m: int = 5, seed: Seed = None, *, draw_params: bool = False) -> list[pd.DataFrame]:
        """Fill the modelled covariates' gaps from their distribution given all the data, outcome included.

        Parameters
        ----------
        m : int
            The number of completed tables.
        seed : int or Generator, optional
        draw_params : bool
            Draw the parameters afresh for each table, from their asymptotic normal distribution.
            Rubin's rules need this.

        Returns
        -------
        list of DataFrame
            The fitted rows, on their own index.
        """
        imputation.require_covariates(self.internals.problem, "impute")
        if draw_params and not self.converged:
            raise ValueError("draw_params=True needs a converged fit: there is no distribution to draw from.")
        rng = np.random.default_rng(workers.seeds(seed, 1)[0])
        number = imputation.table_count(self.internals.problem, m)
        points = self.internals.draws(number, rng) if draw_params else [self.internals.point] * number
        likelihood = self.internals.new_likelihood()
        return imputation.completed_frames(
            self.internals.problem, likelihood, self.internals.point, points, rng
        )

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        return self.internals.derived(
            lambda x: derived.variance_components(self.internals.problem.model, x), alpha
        )

    def _frailty_remarks(self) -> list[str]:
        model = self.internals.problem.model
        chained = any(effect.angle is not None and effect.submodel == "latency" for effect in model.effects)
        if model.baseline.has_density or not chained:
            return []
        text = (
            "A Cox baseline absorbs much of an AR(1) frailty unless rho is high. Its variance and the latency "
            "coefficients are then biased toward 0; compare with a parametric baseline."
        )
        return [text]

    def _tail_remarks(self) -> list[str]:
        model, end = self.internals.problem.model, self.internals.problem.study.outcome.time.max()
        if model.baseline.beyond != "average":
            return []
        share = typical_waiting(
            Likelihood(model, self.internals.problem.sample, integrate=False), self.internals.point, end
        )
        return [f"The exponential tail leaves {share:.0%} of the uncured event-free at the end of follow-up."]

    def summary(self, alpha: float = 0.05, title: str | None = None) -> summary.CureSummary:
        """The fit as a header and one table per submodel, with any warnings repeated below.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_html()` or `as_latex()`.
        """
        state, problem = self.internals.state, self.internals.problem
        facts: dict[str, object] = self.model.internals.facts() | {
            "Method": _METHODS.get(state.method, f"Maximum likelihood ({state.method})")
        }
        facts |= {"Converged": state.converged, "Covariance type": state.cov_type} | summary.data_facts(
            problem
        )
        if state.method != "reml":
            facts |= {"Log-Likelihood": f"{self.llf:.3f}", "AIC": f"{self.aic:.3f}", "BIC": f"{self.bic:.3f}"}
        if state.integration_error:
            facts["Integration error"] = f"{state.integration_error:.1e}"
        ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)], axis=1)
        blocks = [summary.opening(title or f"{type(self.model).__name__} Results", facts)]
        blocks += summary.coefficient_blocks(
            problem, table.set_axis(["coef", "std err", "z", "P>|z|", *ends], axis=1)
        )
        if problem.model.effects:
            components = self._variance_table(alpha).rename(
                columns=dict(zip(intervals.COLUMNS[1:], ["std err", *ends]))
            )
            blocks.append(summary.block("Variance components", components))
        remarks = summary.data_remarks(problem) + self._tail_remarks() + self._frailty_remarks()
        if state.fixed:
            remarks.append(f"Held fixed: {', '.join(state.fixed)}.")
        return summary.CureSummary([*blocks, *self._extra_blocks()], remarks, self.notes)
