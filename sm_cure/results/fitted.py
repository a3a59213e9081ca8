"""The results of `fit`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, NoReturn

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure import workers
from sm_cure._types import Seed, TimeScale
from sm_cure.estimation.bayes.prior import JointPrior
from sm_cure.exceptions import NotAvailableError, count, issue, proportion
from sm_cure.inference import baseline_table, derived, imputation, intervals
from sm_cure.inference.bootstrap import bootstrap
from sm_cure.inference.follow_up.notes import typical_waiting
from sm_cure.inference.proportionality import Proportionality
from sm_cure.inference.state import State, weighted_rows
from sm_cure.integration.likelihood import Likelihood
from sm_cure.prediction.margin_moves import MarginRequest
from sm_cure.results import summary
from sm_cure.results.attributes import ReadAsCopy, detached
from sm_cure.results.bootstrap import BootstrapResults
from sm_cure.results.interface import Model
from sm_cure.results.margins import MarginalEffects, at_estimate
from sm_cure.results.null_model import fit_null
from sm_cure.results.student import StudentEstimate
from sm_cure.results.wald import WaldInference

_METHODS = {"ml": "Maximum likelihood", "reml": "EM-REML", "mcem": "Monte Carlo EM"}


class CureResults(WaldInference):
    """A fitted cure model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Named `<block>_<term>`. A Cox baseline's jumps are not among them; see `baseline`.
    llf, aic, bic : float
        `llf` has every constant. The criteria count the free entries of `params`, and BIC uses the
        weighted number of rows. All three are NaN for REML, which has no likelihood. At a posterior mode, `llf`
        leaves the prior out, and the criteria are NaN.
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

    _internals_class: ClassVar[type[StudentEstimate]] = StudentEstimate
    mle_retvals = ReadAsCopy[dict[str, object]]()
    mle_settings = ReadAsCopy[dict[str, object]]()

    def __init__(self, model: Model, state: State) -> None:
        # statsmodels' own constructor is passed over: it would reset `use_t`.
        self.internals, names = self._internals_class(model.internals.problem, state), state.names
        self._belong_to(model)
        self.k_constant, self.scale = model.k_constant, 1.0
        self.params, self.normalized_cov_params = pd.Series(state.params, names), state.covariance
        self.cov_type, self.method, self.converged = state.cov_type, state.method, state.converged
        self.nobs, self.integration_error = len(self.internals.problem.study.outcome), state.integration_error
        self.df_modelwc = len(names) - len(state.fixed)
        self.df_model = self.df_modelwc - model.k_constant
        highest = state.llf if state.priors is None else np.nan
        self.aic = 2 * self.df_modelwc - 2 * highest
        self.bic = float(np.log(weighted_rows(self.internals.problem)) * self.df_modelwc - 2 * highest)
        self.mle_retvals = {"converged": state.converged, "iterations": state.iterations, **state.details}
        self.mle_settings = {"optimizer": "newton" if state.method == "ml" else state.method, **state.options}

    @property
    def llf(self) -> float:
        return self.internals.state.llf

    @property
    def priors(self) -> pd.Series:
        """Each parameter's prior in words, for a fit with `priors=`."""
        fit = self.internals
        if fit.state.priors is None:
            raise NotAvailableError("priors needs a fit with priors=.")
        return pd.Series(
            JointPrior(fit.problem, fit.state.priors, sampled=False).described(), fit.state.names
        )

    @cached_property
    def _null(self) -> State:
        null = fit_null(self.model, self.internals.state)
        failures = [text for category, text in null.notes if category == "ConvergenceWarning"]
        issue(
            ("ConvergenceWarning", f"In the fit without covariates, for llnull: {text}") for text in failures
        )
        return null

    def _require_likelihood(self, what: str) -> None:
        if self.method == "reml":
            raise NotAvailableError(f"{what} is not available: REML has no likelihood. Use wald_test.")
        if self.internals.state.priors is not None:
            raise NotAvailableError(
                f"{what} is not available: a posterior mode does not maximise the likelihood. Use wald_test."
            )

    @property
    def llnull(self) -> float:
        """The maximised log-likelihood when no covariate affects the incidence, latency or membership.

        Intercepts, offsets, random terms, values held fixed, and any covariate or marker model all stay. The
        first use takes a fit.
        """
        self._require_likelihood("llnull")
        return self._null.llf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic, 2 (`llf` - `llnull`)."""
        self._require_likelihood("llr")
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """Its chi-squared p-value, with a degree of freedom for each coefficient that `llnull` holds at 0."""
        self._require_likelihood("llr_pvalue")
        if self.cov_type in ("HC0", "cluster"):
            raise NotAvailableError(
                f"llr_pvalue would ignore cov_type={self.cov_type!r}. Use wald_test or likelihood_ratio_test."
            )
        degrees = len(self._null.fixed) - len(self.internals.state.fixed)
        if not degrees:
            raise NotAvailableError("llr_pvalue is not available: the model has no coefficient to test.")
        if not self._null.converged or self.internals.problem.model.classes is not None:
            raise NotAvailableError(
                "llr_pvalue is not available: without covariates, the data do not identify this model well enough "
                "for llr to be chi-squared. Use wald_test."
            )
        return float(stats.chi2.sf(self.llr, degrees))

    @property
    def prsquared(self) -> float:
        """McFadden's 1 - `llf` / `llnull`, where the likelihood is of probabilities and so has no unit."""
        self._require_likelihood("prsquared")
        model, outcome = self.internals.problem.model, self.internals.problem.study.outcome
        if (
            (model.baseline.has_density and outcome.event.any())
            or model.covariates
            or model.marker is not None
        ):
            raise NotAvailableError(
                "prsquared is not available: this likelihood holds densities or models of other columns, so "
                "llf / llnull would depend on their units. Use llr."
            )
        return 1 - self.llf / self.llnull

    @property
    def monte_carlo_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate of a `method="mcem"` fit."""
        if self.method != "mcem":
            raise NotAvailableError("monte_carlo_error needs a fit with method='mcem'.")
        return pd.Series(self.mle_retvals["monte_carlo_error"], self.params.index)

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline at covariates 0, on its natural scale, with standard errors and 95% intervals.

        A Cox baseline has a row per event time, with its `jump` and the `cumulative_hazard` (or, in a
        promotion-time model, `F`). A piecewise one has a row per interval, and a parametric one a row per
        shape parameter. If covariates of 0 are too far from the data for the hazard to be a finite number, as
        the year 0 can be, the table is for their means, which it gives in columns named `at <term>`.
        """
        fit = self.internals
        if fit.problem.model.baseline.has_density:
            return super().baseline
        alpha = intervals.normal_alpha(0.05, fit.t_degrees)
        return detached(baseline_table.cox_table(fit.problem, fit.point, fit.covariance, alpha))

    def _margins(self, request: MarginRequest) -> MarginalEffects:
        return at_estimate(request, self.internals)

    def initialize(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available, because a fit's model and estimates cannot be replaced."""
        raise NotAvailableError(
            "initialize is not available. For results at chosen values, use fit(fixed=...)."
        )

    def remove_data(self) -> NoReturn:
        """Not available, because predictions and standard errors are rebuilt from the data."""
        raise NotAvailableError(
            "remove_data is not available: a fit needs its columns. Share params and cov_params()."
        )

    def profile_conf_int(self, names: str | Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Profile-likelihood intervals, which stay valid where Wald intervals do not.

        For a fit with `priors=`, the likelihood is multiplied by the prior.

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

    def ph_test(self, transform: TimeScale = "km") -> pd.DataFrame:
        """The score test that each term's hazard ratio is constant in time, allowing for cure.

        It tests the latency's terms. A promotion-time model without any has its hazard ratios in the incidence,
        so those are tested. With `cure=False` and a Cox baseline, this is R's `cox.zph`.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time in which the alternative's coefficients are linear. "km" is one less the
            Kaplan-Meier curve.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `pvalue`, for each term and then "overall". They take the units as independent.
            A fit with a robust covariance also has `robust_statistic` and `robust_pvalue`, which do not.
        """
        return Proportionality(self.internals, "ph_test", transform).test()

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
        return detached(
            imputation.completed_frames(self.internals.problem, likelihood, self.internals.point, points, rng)
        )

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        return self.internals.derived(
            lambda x: derived.variance_components(self.internals.problem.model, x), alpha
        )

    def _tail_remarks(self) -> list[str]:
        model, end = self.internals.problem.model, self.internals.problem.study.outcome.time.max()
        if model.baseline.beyond != "average":
            return []
        share = typical_waiting(
            Likelihood(model, self.internals.problem.sample, integrate=False), self.internals.point, end
        )
        return [f"The exponential tail leaves {share:.0%} of the uncured event-free at the end of follow-up."]

    def _facts(self, alpha: float) -> dict[str, object]:
        state = self.internals.state
        facts = {
            "Method": _METHODS.get(state.method, f"Maximum likelihood ({state.method})"),
            "Converged": state.converged,
            "Covariance type": state.cov_type,
            **summary.data_facts(self.internals.problem),
        }
        if self.use_t:
            facts["Df of t"] = f"{self.internals.df_inference:.10g}"
        if state.priors is not None:
            facts |= {"Method": "Posterior mode", "Log-Likelihood": f"{self.llf:.3f}"}
        elif state.method != "reml":
            facts |= {"Log-Likelihood": f"{self.llf:.3f}", "AIC": f"{self.aic:.3f}", "BIC": f"{self.bic:.3f}"}
        if state.integration_error:
            facts["Integration error"] = f"{state.integration_error:.1e}"
        return facts

    def _coefficients(self, alpha: float) -> pd.DataFrame:
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)], axis=1)
        return table.set_axis(["Coef.", "Std.Err.", *summary.test_columns(self.use_t, alpha)], axis=1)

    def _remarks(self) -> list[str]:
        remarks = summary.data_remarks(self.internals.problem) + self._tail_remarks()
        if fixed := self.internals.state.fixed:
            remarks.append(f"Held fixed: {', '.join(fixed)}.")
        return remarks

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> summary.CureSummary:
        """The fit as a header and one table per submodel, with any warnings repeated below.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        title, yname : str, optional
            The title, and what to call the outcome.
        xname : sequence of str, optional
            A name for each of `params`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_html()`, `as_latex()` or `as_csv()`.
        """
        problem = self.internals.problem
        blocks = [
            summary.opening(title or f"{type(self.model).__name__} Results", self._header(alpha, yname))
        ]
        table = self._coefficients(alpha).rename(columns={"Coef.": "coef", "Std.Err.": "std err"})
        blocks += summary.coefficient_blocks(problem, table, xname)
        if problem.model.effects:
            names = dict(zip(intervals.COLUMNS[1:], ["std err", *table.columns[-2:]]))
            blocks.append(
                summary.block("Variance components", self._variance_table(alpha).rename(columns=names))
            )
        blocks, remarks = blocks + self._extra_blocks(), self._remarks()
        if self.internals.state.priors is not None:
            blocks.append(summary.prior_block(self.priors, xname))
            remarks += summary.prior_remarks(self.priors)
        return summary.CureSummary(blocks, remarks, self.notes)
