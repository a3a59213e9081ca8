"""The results of `fit_bayes`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sm_cure import workers
from sm_cure._types import Seed
from sm_cure.inference import arviz_export, derived, imputation
from sm_cure.inference.chains import Chains
from sm_cure.inference.intervals import shortest_interval, tail_chances
from sm_cure.integration.objective import Point
from sm_cure.prediction.fitted_posterior import FittedPosterior
from sm_cure.prediction.margin_moves import MarginRequest
from sm_cure.results import summary
from sm_cure.results.attributes import ReadAsCopy, Refused, detached
from sm_cure.results.base import FittedModel
from sm_cure.results.interface import Model
from sm_cure.results.margins import MarginalEffects, over_draws

_SAMPLERS = {"nuts": "NUTS", "metropolis": "Independence Metropolis"}
_NO_TESTS = "a posterior has no Wald tests or degrees of freedom. Work from its draws."
_NO_MAXIMUM = "a posterior has no maximised likelihood. Compare dic or lpml."


class BayesResults(FittedModel):
    """A sample from the posterior of a cure model.

    Predictions are posterior means over up to 2,000 evenly spaced draws (medians, for quantities that are
    times and can be infinite), with equal-tailed credible intervals. Parameters get HPD intervals.

    Attributes
    ----------
    params, bse : Series
        Posterior means and standard deviations.
    draws : DataFrame
        Indexed by chain and draw.
    rhat, ess : Series
        Rank-normalised split R-hat, and bulk effective sample size.
    dic, p_dic, lpml : float
        The deviance information criterion, its effective number of parameters, and the log pseudo-marginal
        likelihood, all from the observed-data likelihood.
    cpo : Series
        The conditional predictive ordinate of each row, or of each cluster if there are random effects.
    priors : Series
        Each parameter's prior, in words.
    sampler : str
        "nuts" or "metropolis".
    divergences : int
    converged : bool
        True if R-hat, effective sample sizes and divergences gave no warning.
    """

    internals: FittedPosterior
    draws = ReadAsCopy[pd.DataFrame]()
    bse = ReadAsCopy[pd.Series]()
    rhat = ReadAsCopy[pd.Series]()
    ess = ReadAsCopy[pd.Series]()
    priors = ReadAsCopy[pd.Series]()
    cpo = ReadAsCopy[pd.Series]()

    t_test = Refused(_NO_TESTS)
    t_test_pairwise = Refused(_NO_TESTS)
    f_test = Refused(_NO_TESTS)
    wald_test = Refused(_NO_TESTS)
    wald_test_terms = Refused(_NO_TESTS)
    term_tests = Refused(_NO_TESTS)
    use_t = Refused(_NO_TESTS)
    df_resid = Refused(_NO_TESTS)
    llf = Refused(_NO_MAXIMUM)
    llnull = Refused(_NO_MAXIMUM)
    llr = Refused(_NO_MAXIMUM)
    llr_pvalue = Refused(_NO_MAXIMUM)
    prsquared = Refused(_NO_MAXIMUM)
    aic = Refused(_NO_MAXIMUM)
    bic = Refused(_NO_MAXIMUM)
    remove_data = Refused("a fit needs its columns. Share its draws.")
    _results = Refused("MICE pools maximum-likelihood fits. Stack the posteriors' draws instead.")

    def __init__(self, model: Model, state: Chains) -> None:
        self._set_up(model, FittedPosterior(model.internals.problem, state))

    def _set_up(self, model: Model, internals: FittedPosterior) -> None:
        self._belong_to(model)
        self.internals, state = internals, internals.state
        chains, length, size = state.draws.shape
        index = pd.MultiIndex.from_product([range(chains), range(length)], names=["chain", "draw"])
        self.draws = pd.DataFrame(state.draws.reshape(-1, size).copy(), index, state.names)
        self.params, self.bse = self.draws.mean(), self.draws.std()
        self.rhat, self.ess, self.priors = (
            pd.Series(values, state.names) for values in (state.rhat, state.ess, state.priors)
        )
        self.nobs = len(internals.problem.study.outcome)
        self.dic, self.p_dic, self.lpml = state.dic, state.p_dic, float(internals.repeats @ state.log_cpo)
        self.cpo = pd.Series(np.exp(state.log_cpo), self.internals.problem.study.units()[1], name="cpo")
        self.sampler, self.divergences = state.sampler, int(state.diverging.sum())
        self.converged = not any(category == "ConvergenceWarning" for category, _ in state.notes)

    @property
    def tvalues(self) -> pd.Series:
        """Each posterior mean over its standard deviation."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Twice the posterior chance of the less likely sign, which is what `summary_col` turns into stars.

        It is below 0.05 if the equal-tailed 95% interval leaves out 0. A standard deviation has no sign, and gets NaN.
        """
        chances = pd.Series(tail_chances(self.draws.to_numpy()), self.params.index)
        return chances.mask(np.array(self.internals.problem.model.layout.kinds) == "sd")

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """HPD intervals of level 1 - alpha, with the lower limit in column 0 and the upper in column 1."""
        return pd.DataFrame(
            np.column_stack(shortest_interval(self.draws.to_numpy(), alpha)), self.params.index
        )

    def impute(self, m: int = 5, seed: Seed = None) -> list[pd.DataFrame]:
        """Proper multiple imputations: each table fills the gaps under one posterior draw.

        Parameters
        ----------
        m : int
            The number of completed tables.
        seed : int or Generator, optional

        Returns
        -------
        list of DataFrame
            The fitted rows, on their own index.
        """
        imputation.require_covariates(self.internals.problem, "impute")
        rng = np.random.default_rng(workers.seeds(seed, 1)[0])
        number = imputation.table_count(self.internals.problem, m)
        points = [
            Point(x) for x in rng.choice(self.internals.x, number, replace=number > len(self.internals.x))
        ]
        tables = imputation.completed_frames(
            self.internals.problem,
            self.internals.problem.likelihood(self.internals.state.levels),
            self.internals.point,
            points,
            rng,
        )
        return detached(tables)

    def to_arviz(self) -> arviz_export.ArvizData:
        """The draws for ArviZ, with each unit's log-likelihood, so that `arviz.loo` works.

        A row of whole-number weight w appears w times.

        Returns
        -------
        InferenceData or DataTree
            The first under ArviZ 0, and the second under ArviZ 1. The variables are in the order of `params`,
            and have its names as far as netCDF allows: a slash becomes "÷".
        """
        return arviz_export.to_arviz(self.internals.state, self.internals.pointwise_loglikes())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's posterior mean, median, SD, HPD interval, chance of each sign, R-hat and ESS."""
        lower, upper = shortest_interval(self.draws.to_numpy(), alpha)
        columns = {
            "mean": self.params,
            "median": self.draws.median(),
            "sd": self.bse,
            "HPD lower": lower,
            "HPD upper": upper,
        }
        signs = {"P(<0)": (self.draws < 0).mean(), "P(>0)": (self.draws > 0).mean()}
        return pd.DataFrame(columns | signs | {"R-hat": self.rhat, "ESS": self.ess})

    def _samples(self) -> list[tuple[FittedPosterior, list[Point]]]:
        """The draws that a summary averages over, with the fit that they belong to."""
        return [(self.internals, self.internals.points())]

    def _margins(self, request: MarginRequest) -> MarginalEffects:
        return over_draws(request, self._samples())

    def _facts(self, alpha: float) -> dict[str, object]:
        state = self.internals.state
        return {
            "Method": _SAMPLERS[state.sampler] + (", prior only" if state.prior_only else ""),
            "Converged": self.converged,
            "Chains x draws": " x ".join(map(str, state.diverging.shape)),
            "Divergences": self.divergences,
            **summary.data_facts(self.internals.problem),
            "DIC": f"{self.dic:.2f}",
            "LPML": f"{self.lpml:.2f}",
            "HPD level": f"{1 - alpha:g}",
        }

    def _coefficients(self, alpha: float) -> pd.DataFrame:
        return self.summary_frame(alpha)

    def _remarks(self) -> list[str]:
        return summary.data_remarks(self.internals.problem)

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> summary.CureSummary:
        """The posterior as a header and one table per submodel, then the priors and any warnings.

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
        """
        problem = self.internals.problem
        blocks = [
            summary.opening(title or f"{type(self.model).__name__} Posterior", self._header(alpha, yname))
        ]
        blocks += summary.coefficient_blocks(problem, self.summary_frame(alpha), xname)
        if problem.model.effects:
            table = self.internals.derived(lambda x: derived.variance_components(problem.model, x), alpha)
            blocks.append(summary.block("Variance components", table))
        blocks += [*self._extra_blocks(), summary.prior_block(self.priors, xname)]
        return summary.CureSummary(blocks, self._remarks() + summary.prior_remarks(self.priors), self.notes)
