"""What the four model classes share: construction, the likelihood's methods, and fitting."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, Generic, Literal, NoReturn, Self, TypedDict, TypeVar, Unpack

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData
from statsmodels.base.model import GenericLikelihoodModel

from sm_cure._types import Array, Column, CovarianceName, Design, MethodName, Params, SamplerName, Seed
from sm_cure.design import arrays
from sm_cure.design.columns import OwnType
from sm_cure.design.covariates import Covariate, GeneralLocation
from sm_cure.design.life.backgrounds import RateGrid
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.table import Table
from sm_cure.estimation.bayes.sampling import DRAWS, Sampling
from sm_cure.estimation.fitting import estimate, read_request
from sm_cure.estimation.ml import outliers
from sm_cure.estimation.ml.maximum import refine
from sm_cure.estimation.ml.profile import Profile
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, flag, issue, listing, refuse_unknown
from sm_cure.inference.chains import Chains, sample_posterior
from sm_cure.inference.class_counts import Jumps
from sm_cure.inference.regularized import RegularizedState
from sm_cure.inference.state import AS_THE_FORMULA_SAYS, State, conclude, read_covariance, weighted_rows
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.likelihood.transforms import BoxCox, Logarithmic
from sm_cure.models import encoding
from sm_cure.models.internals import Internals
from sm_cure.models.specification import Source, Specification
from sm_cure.priors import Prior, Priors
from sm_cure.results.attributes import NamedData, ReadAsCopy, Refused
from sm_cure.results.base import FittedModel
from sm_cure.results.fitted import CureResults
from sm_cure.results.interface import Found
from sm_cure.results.posterior import BayesResults

encoding.register(
    Piecewise, Spline, Logarithmic, BoxCox, Covariate, GeneralLocation, Table, OwnType, State, Chains, Jumps
)
encoding.register(LifeTableMatch, RateGrid, RegularizedState)
encoding.register(*Prior.__subclasses__())
Results = TypeVar("Results", bound=CureResults, covariant=True)
Posterior = TypeVar("Posterior", bound=BayesResults, covariant=True)


class CovarianceOptions(TypedDict, total=False):
    """The keys of `cov_kwds`."""

    groups: Column
    use_correction: bool
    df_correction: bool
    m: int


class MethodOptions(TypedDict, total=False):
    """The keywords of `fit` that belong to one method."""

    tol: float
    progress: bool | None
    n_starts: int
    # REML
    accelerate: bool
    start_variance: float
    start_rho: float
    start_weight: float
    trace: Literal["auto", "exact", "approximate"]
    # Monte Carlo EM
    samples: int
    burn_in: int
    # The optimisers of statsmodels
    gtol: float
    norm: float
    pgtol: float
    factr: float
    m: int
    maxfun: int | None
    avextol: float
    xtol: float
    ftol: float
    min_method: str
    # Taken at statsmodels' defaults only
    callback: None
    retall: Literal[False]
    skip_hessian: Literal[False]
    fargs: tuple[()]


_DEFAULT_ONLY = {
    "callback": "the search climbs from several starts, on a scale of its own. progress=True shows how far it is",
    "retall": "the search climbs from several starts, on a scale of its own. mle_retvals says how it ended",
    "skip_hessian": "the Hessian is what tells whether the fit is at a maximum",
    "fargs": "the likelihood takes no further arguments",
}


def _own_options(options: Mapping[str, object]) -> dict[str, object]:
    """The options without those that statsmodels' `fit` has and this one has no use for."""
    for name, reason in _DEFAULT_ONLY.items():
        if options.get(name):
            raise ValueError(f"{name} is not available: {reason}.")
    return {name: value for name, value in options.items() if name not in _DEFAULT_ONLY}


class CureModel(GenericLikelihoodModel, Generic[Results, Posterior]):
    """The base of the four models. A subclass names its specification and the classes of its results."""

    _specification_class: ClassVar[type[Specification]]
    _results_class: type[Results]
    _posterior_class: type[Posterior]

    data = ReadAsCopy[ModelData]()
    endog = ReadAsCopy[Array]()
    expandparams = Refused("hold parameters with fit(fixed=...). The results have all of them.")
    reduceparams = Refused("hold parameters with fit(fixed=...). The results have all of them.")
    hessian_factor = Refused("these models have more than one linear predictor. Use hessian.")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("sm_cure."):
            encoding.register(cls)

    @classmethod
    def _refuse_unknown(cls, unknown: Mapping[str, object]) -> None:
        if unknown:
            known = [name for name in inspect.signature(cls.from_formula).parameters if name != "unknown"]
            refuse_unknown(unknown, known, f"{cls.__name__}.from_formula")

    @classmethod
    def _from_source(cls, specification: Specification, source: Source) -> Self:
        specification = specification.with_callers_functions(source).spelt_out(source)
        table = specification.read(source)
        model = cls._from_table(specification, table)
        issue(table.notes)
        return model

    @classmethod
    def _from_table(cls, specification: Specification, table: Table) -> Self:
        model = cls.__new__(cls)
        model._set_up(specification, table)
        return model

    def _set_up(self, specification: Specification, table: Table) -> None:
        self._internals, self._table, self.formula = (
            Internals(self, specification, table),
            table,
            specification.formula,
        )
        self._problem: Problem = self._internals.problem
        layout, outcome = self._problem.model.layout, self._problem.study.outcome
        # statsmodels sets up a model of its own, because each attribute of this one can be set only once.
        plain = GenericLikelihoodModel(np.column_stack([outcome.time, outcome.event]), hasconst=False)
        plain.data = NamedData(plain.data, list(layout.names), specification.outcome)
        self.__dict__.update(vars(plain))
        self.nparams, self.k_constant = len(layout), int("intercept" in layout.kinds)
        self.df_model, self.df_resid = (
            self.nparams - self.k_constant,
            weighted_rows(self._problem) - self.nparams,
        )
        self._levels: dict[str, int] | None = None
        self._seed = 0

    def _from_arrays(
        self,
        endog: Design,
        status: Design | None,
        designs: dict[str, Design | None],
        options: Mapping[str, object],
    ) -> None:
        """Set up from arrays, by writing the formula that they stand for."""
        given = {name if name == "exog" else f"exog_{name}": design for name, design in designs.items()}
        data, layouts = arrays.array_table(endog, status, given)
        sides = {name.removeprefix("exog_"): arrays.right_side(layout) for name, layout in layouts.items()}
        main = sides.pop("exog", "1")
        formulas = {name: f"~ {text}" for name, text in sides.items()}
        model = self.from_formula(f"Surv(time, status) ~ {main}", data, eval_env={}, **formulas, **options)
        model.internals.table.arrays = layouts
        self._set_up(model.internals.specification, model.internals.table)

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._problem.model.layout.names)

    @property
    def internals(self) -> Internals[Self]:
        """What the package's own layers know of the model. Unlike the rest, it can change between releases."""
        return self._internals

    def __reduce__(self) -> tuple[object, ...]:
        return self.internals.pickled(None)

    def _results(self, found: Found) -> FittedModel:
        assert not isinstance(found, Jumps | RegularizedState)
        return self._posterior(found) if isinstance(found, Chains) else self._estimated(found)

    def _require_own(self, names: list[str]) -> None:
        if names != self._problem.model.layout.names:
            raise ValueError(
                "The saved estimates do not match the model that the saved formula and data give."
            )

    def _estimated(self, state: State) -> Results:
        self._require_own(state.names)
        if state.method != "reml":  # `loglike` now integrates as the fit did
            self._levels, self._seed = state.levels, state.seed
            self.__dict__.pop("_profile", None)
        return self._results_class(self, state)

    def _posterior(self, chains: Chains) -> Posterior:
        self._require_own(chains.names)
        return self._posterior_class(self, chains)

    def _require_one_model(self) -> None:
        """Refuse a likelihood to a model that stands for several, as a range of classes does."""

    def initialize(self) -> None:
        """Part of the statsmodels interface; there is nothing to do."""

    @cached_property
    def _working(self) -> Problem:
        """The problem on the scale that the likelihood's methods compute on."""
        return outliers.rescaled(self._problem)

    @cached_property
    def _profile(self) -> Profile:
        return Profile(self._working.likelihood(self._levels, self._seed))

    def _internal(self, params: Params, argument: str = "params") -> Array:
        self._require_one_model()
        layout = self._problem.model.layout
        if isinstance(params, Mapping | pd.Series) and any(isinstance(name, str) for name in dict(params)):
            named = dict(params)
            positions = [layout.position(name) for name in named]
            if absent := [name for at, name in enumerate(layout.names) if at not in positions]:
                raise ValueError(f"{argument} lacks {listing(absent)}.")
            params = [named[name] for name in layout.names]
        values = np.asarray(params, float)
        if values.shape != (len(layout),) or not np.isfinite(values).all():
            raise ValueError(
                f"{argument} must be {len(layout)} finite numbers, for {listing(layout.names, 12)}."
            )
        return layout.to_internal(values)

    def _settled(self, params: Params) -> Array:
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

    def loglike(self, params: Params) -> float:
        """The observed-data log-likelihood; with a Cox baseline, maximised over its jumps."""
        x = self._settled(params)
        return self._profile.value(x)

    def loglikeobs(self, params: Params) -> Array:
        """The weighted log-likelihood of each row, subject, or level of the outermost random factor (sorted)."""
        x = self._settled(params)
        point = self._profile.point(x)
        return self._by_unit(self._profile.likelihood.unit_values(point))

    def nloglikeobs(self, params: Params) -> Array:
        """Minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Params) -> Array:
        """The gradient of `loglike`."""
        x = self._settled(params)
        return self._profile.score(x) @ self._working.model.layout.inverse_jacobian(x)

    def score_obs(self, params: Params) -> Array:
        """The gradient of `loglikeobs`, with a row per unit."""
        x = self._settled(params)
        local, likelihood = self._profile.local(x), self._profile.likelihood
        scores, steps = likelihood.unit_scores(local.point)
        if steps is not None and local.reduced.response is not None:
            scores = scores - steps @ local.reduced.response
        scores = scores * likelihood.unit_weights()[:, None]
        return self._by_unit(scores) @ self._working.model.layout.inverse_jacobian(x)

    def hessian(self, params: Params) -> Array:
        """The Hessian of `loglike`."""
        x, layout = self._settled(params), self._working.model.layout
        reduced, inverse = self._profile.local(x).reduced, layout.inverse_jacobian(x)
        return -inverse.T @ (reduced.information + layout.curvature(x, reduced.score @ inverse)) @ inverse

    def information(self, params: Params) -> Array:
        """The observed information: minus `hessian`."""
        return -self.hessian(params)

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available on a model; call `predict` on its results."""
        raise NotAvailableError(
            "Call predict on the results. To predict at chosen values, use fit(fixed=...) first."
        )

    def fit(
        self,
        start_params: Params | None = None,
        method: MethodName | None = None,
        maxiter: int | None = None,
        *,
        cov_type: CovarianceName = AS_THE_FORMULA_SAYS,
        cov_kwds: CovarianceOptions | None = None,
        fixed: Mapping[str, float] | None = None,
        seed: Seed = None,
        disp: bool = False,
        full_output: bool = True,
        use_t: bool | None = None,
        warn_convergence: bool = True,
        priors: Priors | Literal["default"] | None = None,
        **options: Unpack[MethodOptions],
    ) -> Results:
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
            Ibrahim's imputation estimator, which tends to be too small. `cluster(id)` in the formula makes
            "cluster" the default, with those groups.
        cov_kwds : dict, optional
            For "cluster": `groups`, a column name or an array; `use_correction` (False by default, as
            in R's coxph); and `df_correction` (True), which gives t and F one degree of freedom less than
            there are clusters. For "imputation": `m`, the number of imputations (20).
        fixed : dict, optional
            Parameters to hold at given values, by name. The others are searched as usual.
        seed : int, optional
            For the random starts of "ml", quasi-Monte Carlo nodes, "mcem" and "imputation". The default is 0,
            so every fit can be repeated.
        disp : bool
            Print one line on how the fit ended.
        full_output : bool
            Must be True: `mle_retvals` is always kept.
        use_t : bool, optional
            Use Student's t and F for tests and Wald intervals.
        warn_convergence : bool
            False leaves a `ConvergenceWarning` to `notes` and the summary.
        priors : "default" or dict, optional
            Find the posterior mode, which is finite where the likelihood has no maximum. The priors are as in
            `fit_bayes`: "default" or `{}` gives the weak ones, and a dict replaces some of those.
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
        self._require_one_model()
        if not full_output:
            raise ValueError("full_output=False is not supported: a fit always records how it ended.")
        problem, use_t = self._problem, use_t is not None and flag("use_t", use_t)
        request = read_request(problem, method, maxiter, fixed, seed, _own_options(options), priors)
        wanted = read_covariance(problem, request, cov_type, cov_kwds)
        start = None if start_params is None else self._internal(start_params, "start_params")
        state = conclude(problem, request, wanted, estimate(problem, request, start))
        if disp:
            print(
                f"{'Converged' if state.converged else 'Stopped without converging'} after "
                f"{state.iterations} iterations."
            )
        issue(note for note in state.notes if warn_convergence or note[0] != "ConvergenceWarning")
        results = self._estimated(state)
        results.use_t = use_t
        return results

    def fit_bayes(
        self,
        priors: Priors | None = None,
        draws: int = DRAWS,
        chains: int = 4,
        seed: Seed = None,
        *,
        sampler: SamplerName = "auto",
        tune: int | None = None,
        target_accept: float | None = None,
        prior_only: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior. Needs the `bayes` extra, and a piecewise or parametric baseline.

        Missing covariates, random effects and classes are integrated out, so only the parameters are sampled.

        Parameters
        ----------
        priors : dict, optional
            Priors from `sm_cure.priors`, by block or by parameter name. The rest keep weak defaults.
        draws, chains : int
            The draws kept per chain, and the number of chains. If `draws` is not given, the chains run until
            R-hat and ESS are good, for up to 20,000 iterations each, and keep 1,000 evenly spaced draws.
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
        how = Sampling(
            draws=draws,
            chains=chains,
            sampler=sampler,
            tune=tune,
            target_accept=target_accept,
            prior_only=prior_only,
            n_jobs=n_jobs,
            progress=progress,
        )
        state = sample_posterior(self.internals, priors, how, seed)
        issue(state.notes)
        return self._posterior(state)
