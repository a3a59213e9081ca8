"""The results of `fit`, with the interface of a statsmodels likelihood result."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from sm_cure import workers
from sm_cure.estimation.problem import Request
from sm_cure.estimation.profile_interval import profile_limit
from sm_cure.exceptions import NotAvailableError, count, listing
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.results import baseline_table, imputation, intervals, natural, summary
from sm_cure.results.bootstrap import BootstrapResults, bootstrap
from sm_cure.results.estimated import Estimated
from sm_cure.results.follow_up_notes import typical_waiting
from sm_cure.results.state import State, on_working_scale

_METHODS = {"ml": "Maximum likelihood", "reml": "EM-REML", "mcem": "Monte Carlo EM"}


class CureResults(Estimated, LikelihoodModelResults):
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

    def __init__(self, model: Any, state: State) -> None:
        self._problem, state = on_working_scale(model._problem, state)
        self._state, names = state, state.names
        LikelihoodModelResults.__init__(self, model, pd.Series(state.params, names), state.covariance)
        self._cache: dict[str, Any] = {}
        self.cov_type, self.method, self.converged = state.cov_type, state.method, state.converged
        self.nobs, self.integration_error = len(self._problem.study.outcome), state.integration_error
        self.df_modelwc = len(names) - len(state.fixed)
        self.df_model, self.df_resid = self.df_modelwc - model.k_constant, self.nobs - self.df_modelwc
        self.aic = 2 * self.df_modelwc - 2 * state.llf
        self.bic = float(np.log(self._problem.study.outcome.weights.sum()) * self.df_modelwc - 2 * state.llf)
        self.mle_retvals = {"converged": state.converged, "iterations": state.iterations, **state.details}
        self.mle_settings = {"optimizer": "newton" if state.method == "ml" else state.method, **state.options}

    @property
    def llf(self) -> float:
        return self._state.llf

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._state.covariance).clip(0)), self.params.index)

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
        return pd.Series(self._state.details["monte_carlo_error"], self.params.index)

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline at covariates 0, on its natural scale, with standard errors and 95% intervals.

        A Cox baseline has a row per event time, with its `jump` and the `cumulative_hazard` (or, in a
        promotion-time model, `F`). A piecewise one has a row per interval, and a parametric one a row per
        shape parameter. If covariates of 0 are too far from the data for the hazard to be a finite number, as
        the year 0 can be, the table is for their means, which it gives in columns named `at <term>`.
        """
        if self._problem.model.cox:
            return baseline_table.cox_table(self._problem, self._point, self._covariance)
        return super().baseline

    def _plain(self) -> LikelihoodModelResults:
        """The same estimates as arrays, which is how statsmodels' tests want them."""
        plain = LikelihoodModelResults(self.model, self._state.params, self._state.covariance)
        plain.df_resid = self.df_resid
        return plain

    def _by_name(self, values: Any, argument: str) -> Any:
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
        self, method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> dict[str, Any]:
        _, *given = inspect.signature(method).bind(self, *args, **kwargs).arguments.items()
        return {name: self._by_name(value, name) for name, value in given}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of `params`, as a DataFrame; with arguments, as in statsmodels."""
        if "column" in kwargs and isinstance(np.ravel(kwargs["column"])[0], str):
            return self.cov_params().loc[kwargs["column"], kwargs["column"]]
        if args or kwargs:
            named = self._arguments_by_name(LikelihoodModelResults.cov_params, args, kwargs)
            return self._plain().cov_params(**named)
        return pd.DataFrame(self._state.covariance.copy(), self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 - alpha, with the lower limit in column 0 and the upper in column 1."""
        reach = intervals.critical(alpha) * self.bse
        return pd.concat([self.params - reach, self.params + reach], axis=1)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses one by one, such as `"incidence_trt = 0"`; as in statsmodels."""
        return self._plain().t_test(self._by_name(r_matrix, "r_matrix"), self._by_name(cov_p, "cov_p"), use_t)

    def wald_test(self, r_matrix: Any, *args: Any, scalar: bool = True, **kwargs: Any) -> ContrastResults:
        """Test linear hypotheses jointly, such as `"incidence_trt = 0, latency_trt = 0"`; as in statsmodels."""
        named = self._arguments_by_name(LikelihoodModelResults.wald_test, (r_matrix, *args), kwargs)
        return self._plain().wald_test(scalar=scalar, **named)

    def wald_test_terms(self) -> WaldTestResults:
        """A joint Wald test of each formula term, such as all the levels of a factor."""
        identity, rows = np.eye(len(self.params)), {}
        for term, index in self._problem.model.layout.terms.items():
            if free := [at for at in index if at not in self._fixed]:
                test = self.wald_test(identity[free])
                rows[term] = test.statistic, float(test.pvalue), len(free)
        table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> None:
        """Not available, because a term can be in several submodels."""
        raise NotAvailableError(
            "t_test_pairwise is not available. Name the coefficients in t_test, or use contrast."
        )

    def remove_data(self) -> None:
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
        free = [name for name in self.params.index if name not in self._state.fixed]
        critical, limits = intervals.critical(alpha), {}
        for name in free if names is None else [names] if isinstance(names, str) else names:
            at = self._problem.model.layout.position(name)
            if at in self._fixed:
                raise ValueError(f"{name} was held fixed, so it has no interval.")
            likelihood = self._problem.likelihood(self._state.levels, self._state.seed)
            common = likelihood, self._point, self.llf, self._fixed, at
            limits[name] = [
                profile_limit(*common, sign * critical * self.bse[name], critical) for sign in (-1, 1)
            ]
        return pd.DataFrame.from_dict(limits, "index", columns=["lower", "upper"])

    def bootstrap(
        self, nrep: int = 100, *, seed: Any = None, n_jobs: int | None = None, progress: bool | None = None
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
        state = self._state
        request = Request("ml", None, self._fixed, state.seed)
        if state.method == "reml":
            request = replace(request, method="reml", options={"trace": state.details["trace"]})
        # A coefficient that has run off in the fit may be finite in a replicate.
        start = np.clip(self._point.x, -6, 6)
        return bootstrap(
            self.model, request, start, state.clusters, count("nrep", nrep), seed, n_jobs, progress
        )

    def impute(self, m: int = 5, seed: Any = None, *, draw_params: bool = False) -> list[pd.DataFrame]:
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
        imputation.require_covariates(self._problem, "impute")
        if draw_params and not self.converged:
            raise ValueError("draw_params=True needs a converged fit: there is no distribution to draw from.")
        rng, number = np.random.default_rng(workers.seeds(seed, 1)[0]), count("m", m)
        points = self._parameter_draws(number, rng) if draw_params else [self._point] * number
        likelihood = self._problem.likelihood(self._state.levels, self._state.seed)
        return imputation.completed_frames(self._problem, likelihood, self._point, points, rng)

    def _parameter_draws(self, number: int, rng: np.random.Generator) -> Iterator[Point]:
        cox, (x, jumps) = self._problem.model.cox, (self._point.x, self._point.jumps)
        covariance = self._parameter_covariance.params
        for step in rng.multivariate_normal(
            np.zeros(len(x)), covariance, number, check_valid="ignore", method="eigh"
        ):
            drawn = None
            if cox is not None and jumps is not None:  # follow the parameters, then add each jump's own noise
                drawn = jumps * np.exp(self._local.reduced.log_jump_step(step, jumps, drift=0))
                drawn = drawn * rng.gamma(cox.counts) / cox.counts
                drawn = drawn / drawn.sum() if cox.normalised else drawn
            yield Point(x + step, drawn)

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        return self._natural(lambda x: natural.variance_components(self._problem.model, x), alpha)

    def _frailty_remarks(self) -> list[str]:
        model = self._problem.model
        chained = any(effect.angle is not None and effect.submodel == "latency" for effect in model.effects)
        text = (
            "A Cox baseline absorbs much of an AR(1) frailty unless rho is high. Its variance and the latency "
            "coefficients are then biased toward 0; compare with a parametric baseline."
        )
        return [text] * (chained and model.cox is not None)

    def _tail_remarks(self) -> list[str]:
        model, end = self._problem.model, self._problem.study.outcome.time.max()
        if not (model.cox and model.cox.exponential_tail):
            return []
        share = typical_waiting(Likelihood(model, self._problem.sample, integrate=False), self._point, end)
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
        state, problem = self._state, self._problem
        facts = self.model._facts() | {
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
        remarks = (
            self.model._remarks()
            + self._tail_remarks()
            + self._frailty_remarks()
            + [f"Held fixed: {', '.join(state.fixed)}."] * bool(state.fixed)
        )
        return summary.CureSummary([*blocks, *self._extra_blocks()], remarks, self.notes)
