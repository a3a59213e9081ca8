"""What an output is, and how each public name of the package is covered."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Output:
    """Numbers that a user can ask of a fit.

    `ask(fit, wording)` gives a table with `estimate` and perhaps `std_err`, `lower` and `upper`. Dividing it by
    the time unit to the `power` makes it the same in every wording. `truth(twin)` gives the twin's `Values`;
    without one, only the laws apply. Tolerances are relative, to no less than `floor`. `scale` is that on which
    the interval is symmetric, unless it `is_own`: for a cluster's own value, whose posterior may be skewed.
    One that `needs_its_unit` holds a coefficient which another unit of time shifts.
    """

    label: str
    ask: Callable
    truth: Callable | None = None
    power: object = 0
    floor: float = 1e-5
    scale: object = None
    has_std_err: bool = True
    is_own: bool = False
    needs_its_unit: bool = False


BY_OUTPUT = {
    "predictions": "predict get_prediction standardize contrast class_probabilities risk_group",
    "fitted rows": "residuals cured_probability posterior_class_probabilities fitted_marker",
    "effects": "random_effects get_random_effects variance_components variance_tests marker_trajectory",
    "baseline": "baseline baseline_distribution class_cure_rates cells",
    "estimates": "params bse tvalues pvalues cov_params conf_int ratios llf aic bic n_events wald_test_terms",
    "reports": "table term_tests ph_test",
    "posterior": "draws by_n_classes dic p_dic lpml cpo",
    "studies": "profile_conf_int plateau follow_up_test cure_test compare_models likelihood_ratio_test",
    "plots": "plots.survival plots.baseline plots.risk_groups plots.marker plots.random_effects",
}
"""The names that an output reads, or that the twin is built from."""
BY_IDENTITY = "t_test wald_test f_test impute missing_patterns summary_frame to_arviz save load"
"""Those that tests/test_identities.py or the law of the saved copy checks."""
ELSEWHERE = {
    "test_parallel.py": "bootstrap",
    "test_bayes.py": "rhat ess priors divergences n_classes n_classes_probabilities acceptance_rates",
    "test_missing_covariates.py": "monte_carlo_error sensitivity",
    "test_promotion_and_classes.py": "compare_transforms",
    "test_statsmodels.py": "t_test_pairwise llnull llr llr_pvalue prsquared resid fittedvalues df_resid_inference",
    "test_baseline_grid.py": "compare_baselines plots.extrapolation",
    "test_at_params.py": "sample_params",
    "test_margins.py": "get_margeff",
    "test_trial_terms.py": "plots.schoenfeld",
    "test_regularized.py": "plots.regularization_path",
    "test_evaluate.py": "evaluate plots.calibration",
    "test_cross_validation.py": "cross_validate",
    "test_gap_times.py": "gap_times",
    "test_journal_plots.py": "plots.forest",
    "test_plots.py": "plots.coefficients plots.sensitivity plots.recurrences plots.residuals",
}
"""Random or descriptive outputs, and those with a counterpart in statsmodels, with the file that tests them."""
NO_ESTIMATE = """
    model method sampler converged notes nobs n_dropped df_model df_modelwc df_resid k_constant cov_type scale
    use_t mle_retvals mle_settings integration_error normalized_cov_params summary summary2 initialize remove_data
"""
"""Records of how the fit was made, and refusals."""
MEMBERS = set(" ".join([*BY_OUTPUT.values(), BY_IDENTITY, *ELSEWHERE.values(), NO_ESTIMATE]).split())
