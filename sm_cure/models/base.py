"""What the four model classes share: construction, the likelihood's methods, and fitting."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from sm_cure._types import Array
from sm_cure.design import formula, study
from sm_cure.design.arrays import array_table
from sm_cure.design.covariates import Covariate, GeneralLocation
from sm_cure.design.table import Table, read_table
from sm_cure.estimation import outliers
from sm_cure.estimation.maximum import refine
from sm_cure.estimation.problem import Problem, estimate, read_request
from sm_cure.estimation.profile import Profile
from sm_cure.exceptions import NotAvailableError, issue, listing, refuse_unknown
from sm_cure.likelihood.steps import Piecewise
from sm_cure.likelihood.transforms import BoxCox, Logarithmic
from sm_cure.models import assembly, record
from sm_cure.models.options import Options, caller_scope
from sm_cure.results.fitted import CureResults
from sm_cure.results.posterior import BayesResults
from sm_cure.results.sampling import Chains, Sampling, sample_posterior
from sm_cure.results.state import State, conclude, read_covariance

record.register(Piecewise, Logarithmic, BoxCox, Covariate, GeneralLocation, Table, State, Chains)
_DATA_ARGUMENTS = (
    "data",
    "subset",
    "missing",
    "weights",
    "background_hazard",
    "eval_env",
    "visits",
    "time_varying",
)


class CureModel(GenericLikelihoodModel):
    """The base of the four models. A subclass names its submodels and assembles them."""

    _result_classes: ClassVar[tuple[type[CureResults], type[BayesResults]]] = CureResults, BayesResults
    _options: Options
    _table: Table
    _problem: Problem

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("sm_cure."):
            record.register(cls)

    @classmethod
    def _submodels(cls, options: Options) -> dict[str, study.Submodel]:
        raise NotImplementedError

    def _assemble(self) -> Problem:
        raise NotImplementedError

    @classmethod
    def _from_call(cls, arguments: dict[str, Any]) -> Self:
        """Build from the local variables of a `from_formula`."""
        known = [name for name in inspect.signature(cls.from_formula).parameters if name != "unknown"]
        refuse_unknown(arguments["unknown"], known, f"{cls.__name__}.from_formula")
        options = {name: arguments[name] for name in known if name not in _DATA_ARGUMENTS}
        table = cls._read(options, arguments, caller_scope(arguments["eval_env"], 2))
        model = cls._from_table(options, table)
        issue(table.notes)
        return model

    @classmethod
    def _read(cls, options: Options, arguments: dict[str, Any], scope: Mapping[str, Any]) -> Table:
        codes, modelled = study.expressions(
            cls._submodels(options), options.get("covariates"), options.get("missingness")
        )
        selection = {name: arguments[name] for name in ("subset", "missing", "weights", "background_hazard")}
        return read_table(
            arguments["data"],
            formula.sides(options["formula"])[0],
            codes,
            scope,
            modelled=modelled,
            **selection,
        )

    @classmethod
    def _from_table(cls, options: Options, table: Table) -> Self:
        model = cls.__new__(cls)
        model._set_up(options, table)
        return model

    def _set_up(self, options: Options, table: Table) -> None:
        self._options, self._table, self.formula = options, table, options["formula"]
        self._problem = self._assemble()
        layout, outcome = self._problem.model.layout, self._problem.study.outcome
        GenericLikelihoodModel.__init__(self, np.column_stack([outcome.time, outcome.event]), hasconst=False)
        self.data.xnames, self.data.ynames = list(layout.names), formula.sides(self.formula)[0]
        self.nparams, self.k_constant = len(layout), int("intercept" in layout.kinds)
        self.df_model, self.df_resid = self.nparams - self.k_constant, len(outcome) - self.nparams
        self._levels: dict[str, int] | None = None
        self._seed = 0

    def _from_arrays(self, endog: Any, status: Any, designs: dict[str, Any], options: dict[str, Any]) -> None:
        """Set up from arrays, by writing the formula that they stand for."""
        if status is None and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
            endog, status = pd.DataFrame(endog).iloc[:, 0], pd.DataFrame(endog).iloc[:, 1]
        if status is None or np.ndim(endog) != 1:
            raise ValueError(
                "Pass the times as endog with status=, or endog with the two columns time and event."
            )
        data, sides = array_table(endog, status, designs)
        main = sides.pop("exog", "1")
        formulas = {name: f"~ {text}" for name, text in sides.items()}
        model = self.from_formula(f"Surv(time, status) ~ {main}", data, eval_env={}, **formulas, **options)
        self._set_up(model._options, model._table)

    def _with(self, **changes: Any) -> Self:
        """The model with other options, on the same rows."""
        return self._from_table({**self._options, **changes}, self._table)

    def _study(self) -> study.Study:
        options = self._options
        chains = options.get("covariates"), options.get("missingness")
        left = formula.sides(options["formula"])[0]
        return study.Study(self._table, left, self._submodels(options), *chains, assembly.SUPPORTS)

    def _facts(self) -> dict[str, Any]:
        baseline = self._options["baseline"]
        intervals = len(self._problem.model.baseline.cuts) + 1
        name = f"piecewise ({intervals})" if isinstance(baseline, Piecewise) else baseline
        return {"Outcome": self.endog_names, "Baseline": name}

    def _remarks(self) -> list[str]:
        relative = self._problem.study.outcome.background is not None
        return [
            "Effects are on the excess hazard. The log-likelihood leaves out the background survival."
        ] * relative

    def _reduce(self, state: Any) -> tuple[Any, ...]:
        return record.restore, (record.make(self, state),)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduce(None)

    def _results(self, state: Any) -> Any:
        if state.names != self._problem.model.layout.names:
            raise ValueError(
                "The saved estimates do not match the model that the saved formula and data give."
            )
        if isinstance(state, State) and state.method != "reml":
            self._levels, self._seed = state.levels, state.seed
            self.__dict__.pop("_profile", None)
        return self._result_classes[isinstance(state, Chains)](self, state)

    def initialize(self) -> None:
        """Part of the statsmodels interface; there is nothing to do."""

    @cached_property
    def _working(self) -> Problem:
        """The problem on the scale that the likelihood's methods compute on."""
        return outliers.rescaled(self._problem)

    @cached_property
    def _profile(self) -> Profile:
        return Profile(self._working.likelihood(self._levels, self._seed))

    def _internal(self, params: Any, argument: str = "params") -> Array:
        layout = self._problem.model.layout
        if isinstance(params, Mapping | pd.Series) and any(isinstance(name, str) for name in dict(params)):
            positions = [layout.position(name) for name in dict(params)]
            if absent := [name for at, name in enumerate(layout.names) if at not in positions]:
                raise ValueError(f"{argument} lacks {listing(absent)}.")
            params = [params[name] for name in layout.names]
        params = np.asarray(params, float)
        if params.shape != (len(layout),) or not np.isfinite(params).all():
            raise ValueError(
                f"{argument} must be {len(layout)} finite numbers, for {listing(layout.names, 12)}."
            )
        return layout.to_internal(params)

    def _settled(self, params: Any) -> Array:
        """The internal parameters. Before any fit, the first call also chooses the quadrature."""
        x = self._internal(params)
        if self._working.outlying:
            x = self._working.model.layout.to_internal(self._problem.model.layout.to_user(x))
        if self._levels is None:
            point = self._profile.point(x)
            self._levels = refine(self._profile.likelihood, point)[0].levels
            if self._levels:
                del self._profile
        return x

    def _by_unit(self, values: Array) -> Array:
        return values[np.argsort(self._problem.unit_positions())]

    def loglike(self, params: Any) -> float:
        """The observed-data log-likelihood; with a Cox baseline, maximised over its jumps."""
        x = self._settled(params)
        return self._profile.value(x)

    def loglikeobs(self, params: Any) -> Array:
        """The weighted log-likelihood of each row, subject, or level of the outermost random factor (sorted)."""
        x = self._settled(params)
        point = self._profile.point(x)
        return self._by_unit(self._profile.likelihood.unit_values(point))

    def nloglikeobs(self, params: Any) -> Array:
        """Minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        x = self._settled(params)
        return self._profile.score(x) @ self._working.model.layout.inverse_jacobian(x)

    def score_obs(self, params: Any) -> Array:
        """The gradient of `loglikeobs`, with a row per unit."""
        x = self._settled(params)
        local, likelihood = self._profile.local(x), self._profile.likelihood
        scores, steps = likelihood.unit_scores(local.point)
        if steps is not None and local.reduced.response is not None:
            scores = scores - steps[:, : len(local.reduced.response)] @ local.reduced.response
        scores = scores * likelihood.unit_weights()[:, None]
        return self._by_unit(scores) @ self._working.model.layout.inverse_jacobian(x)

    def hessian(self, params: Any) -> Array:
        """The Hessian of `loglike`."""
        x, layout = self._settled(params), self._working.model.layout
        reduced, inverse = self._profile.local(x).reduced, layout.inverse_jacobian(x)
        return -inverse.T @ (reduced.information + layout.curvature(x, reduced.score @ inverse)) @ inverse

    def information(self, params: Any) -> Array:
        """The observed information: minus `hessian`."""
        return -self.hessian(params)

    def predict(self, *args: Any, **kwargs: Any) -> None:
        """Not available on a model; call `predict` on its results."""
        raise NotAvailableError(
            "Call predict on the results. To predict at chosen values, use fit(fixed=...) first."
        )

    def fit(
        self,
        start_params: Any = None,
        method: str | None = None,
        maxiter: int | None = None,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        seed: Any = None,
        disp: bool = False,
        full_output: bool = True,
        **options: Any,
    ) -> Any:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            A value for every parameter. The fit climbs from there, and does not search for a higher maximum
            unless `n_starts` is given.
        method : str, optional
            "ml" (or "newton"): exact maximum likelihood by Newton's method. This is the default, except
            for a Cox mixture with more than three random effects on one factor, more than two on nested
            factors, or an AR(1) term with more than one intercept, where it is "reml".
            "reml": the EM-REML of Tawiah, McLachlan and Ng. "mcem": Herring and Ibrahim's Monte Carlo EM.
            "bfgs", "lbfgs", "cg", "ncg", "nm", "powell" or "minimize": that statsmodels optimiser.
        maxiter : int, optional
            For "ml", the most Newton steps from any one start (200).
        cov_type : {"nonrobust", "HC0", "cluster", "imputation"}
            The inverse observed information; a sandwich over units or over clusters; or Herring and
            Ibrahim's imputation estimator, which tends to be too small.
        cov_kwds : dict, optional
            For "cluster": `groups`, a column name or an array, and `use_correction` (False by default, as
            in R's coxph). For "imputation": `m`, the number of imputations (20).
        fixed : dict, optional
            Parameters to hold at given values, by name. The others are searched as usual.
        seed : int, optional
            For the random starts of "ml", quasi-Monte Carlo nodes, "mcem" and "imputation". The default is 0,
            so every fit can be repeated.
        disp : bool
            Print one line on how the fit ended.
        full_output : bool
            Must be True: `mle_retvals` is always kept.
        **options
            "ml": `tol`, the bound on the Newton decrement (1e-13), `progress`, and `n_starts`, the number of
            starts. By default that is 1 where the data determine the fit well, and up to about 35 where they
            do not. The highest finite maximum found is reported.
            "reml": `accelerate` (True; False gives the paper's iteration), `start_variance` (for an AR(1)
            term, of the innovations), `start_rho`, `start_weight` (a censored row's first chance of being
            uncured), `trace` ("auto", "exact" or "approximate"), `tol` (1e-9) and `progress`.
            "mcem": `samples` (200), `burn_in` (20) and `progress`.

        Returns
        -------
        CureResults
        """
        if not full_output:
            raise ValueError("full_output=False is not supported: a fit always records how it ended.")
        problem = self._problem
        request = read_request(problem, method, maxiter, fixed, seed, options)
        wanted = read_covariance(problem, request, cov_type, cov_kwds)
        start = None if start_params is None else self._internal(start_params, "start_params")
        state = conclude(problem, request, wanted, estimate(problem, request, start))
        if disp:
            print(
                f"{'Converged' if state.converged else 'Stopped without converging'} after "
                f"{state.iterations} iterations."
            )
        issue(state.notes)
        return self._results(state)

    def fit_bayes(
        self,
        priors: Any = None,
        draws: int = 1000,
        chains: int = 4,
        seed: Any = None,
        *,
        sampler: str = "auto",
        tune: int | None = None,
        target_accept: float | None = None,
        prior_only: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Sample the posterior. Needs the `bayes` extra, and a piecewise or parametric baseline.

        Missing covariates, random effects and classes are integrated out, so only the parameters are sampled.

        Parameters
        ----------
        priors : dict, optional
            Priors from `sm_cure.priors`, by block or by parameter name. The rest keep weak defaults.
        draws, chains : int
            The draws kept per chain, and the number of chains.
        seed : int, optional
            With the same seed, the draws do not depend on `n_jobs`.
        sampler : {"auto", "nuts", "metropolis"}
            By default NUTS, unless a pilot run shows that a multivariate t fits the posterior well; then
            the much faster independence Metropolis. Latent classes, `tune` and `target_accept` mean NUTS.
        tune : int, optional
            NUTS's warm-up iterations per chain: 300, or 600 for latent classes.
        target_accept : float, optional
            NUTS's: 0.8, or 0.9 for latent classes. Raise it if there are divergences.
        prior_only : bool
            Switch the likelihood off, to see what the priors imply.
        n_jobs : int, optional
            As in joblib. By default, NUTS chains run on all cores if they would take more than a few seconds.
        progress : bool, optional
            Show a bar. By default, only on a terminal or in a notebook.

        Returns
        -------
        BayesResults
        """
        how = Sampling(draws, chains, sampler, tune, target_accept, prior_only, n_jobs, progress)
        state = sample_posterior(self, priors, how, seed)
        issue(state.notes)
        return self._results(state)
