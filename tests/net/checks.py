"""Holding a fit's outputs to its twin and to the laws."""

import contextlib
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from .predictions import predictions
from .tables import tables
from .twin import Twins
from .wordings import Wording, restated

EXACT = 1e-5
"""The relative tolerance where neither the package nor the twin integrates."""
QUADRATURE = 1e-3
"""That allowed for the package's own integrals. The twin's measured error is added to it."""
STD_ERR = 3e-3
"""That of a standard error, which the twin finds by finite differences."""
MOST_ERROR = 2e-3
"""The largest error allowed in the twin itself, so that no tolerance reaches 1%."""
REFIT = 1e-3
"""That between two fits of one model. With integrals it is STD_ERR, as the two may settle on different rules."""
COVERAGE = 0.03
"""How far from 95% the posterior chance may be that a cluster's own value is within its approximate interval."""
EFFORT = {False: 5e5, True: 3e7}
"""What the twin may spend on an information matrix, in the quick form and the full one."""
OF_THE_ROWS = ("residuals: deviance", "ph_test: rank")
"""What splitting a row changes. The other residuals add up over its pieces. As in cox.zph, every row has a rank."""

SCALES = {
    "own": (lambda v: v, lambda z: z, np.ones_like),
    "log": (np.log, np.exp, lambda v: 1 / v),
    "logit": (special.logit, special.expit, lambda v: 1 / (v * (1 - v))),
    "probit": (special.ndtri, special.ndtr, lambda v: 1 / stats.norm.pdf(special.ndtri(v))),
    "log-log": (lambda v: -np.log(-np.log(v)), lambda z: np.exp(-np.exp(-z)), lambda v: -1 / (v * np.log(v))),
}
"""Each transformation, its inverse and its derivative."""


@dataclass(frozen=True)
class Finding:
    """One column of one output against its truth. `error` and `tolerance` are relative, at the worst entry."""

    output: str
    what: str
    error: float
    tolerance: float
    detail: str

    @property
    def passed(self):
        return self.error <= self.tolerance

    def __str__(self):
        return f"{self.output} [{self.what}]: {self.detail}; off by {self.error:.1e}, allowed {self.tolerance:.1e}"


def failures(findings):
    return "\n".join(str(finding) for finding in findings if not finding.passed)


@contextlib.contextmanager
def silence():
    """The fits' warnings have tests of their own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def _relative(found, truth, floor):
    """A negative floor makes its size the scale of every entry."""
    with np.errstate(all="ignore"):
        size = np.maximum(abs(truth), floor) if floor > 0 else -floor
        same = (found == truth) | (np.isnan(found) & np.isnan(truth))
        return np.where(same, 0, np.nan_to_num(abs(found - truth) / size, nan=np.inf, posinf=np.inf))


def compare(label, what, found, truth, tolerance, floor, where=True):
    found, truth = np.asarray(found, float), np.asarray(truth, float)
    if found.shape != truth.shape:
        return Finding(label, what, np.inf, 0.0, f"shape {found.shape}, not {truth.shape}")
    error, tolerance = (
        np.where(where, _relative(found, truth, floor), 0),
        np.broadcast_to(tolerance, found.shape),
    )
    at = np.argmax(error / tolerance)
    return Finding(
        label, what, error[at], tolerance[at], f"entry {at} is {found[at]:.7g}, not {truth[at]:.7g}"
    )


def wald_limits(estimate, std_err, scale):
    """`scale` names a transformation, or is the horizons of restricted means."""
    if not isinstance(scale, str):
        horizon = np.resize(scale, len(estimate))
        return [horizon * limit for limit in wald_limits(estimate / horizon, std_err / horizon, "logit")]
    forward, back, slope = SCALES[scale]
    reach = special.ndtri(0.975) * std_err * slope(estimate)
    return back(forward(estimate) - reach), back(forward(estimate) + reach)


def coverage(own, estimates, errors, table, scale):
    """The chance that each interval holds the cluster's own value, blurred by the error in the parameters."""
    horizons = np.ones(len(own)) if isinstance(scale, str) else np.resize(scale, len(own))
    name = scale if isinstance(scale, str) else "logit"
    (forward, _, slope), top = SCALES[name], np.inf if name == "log" else 1 - 1e-16
    limits, found = table[["lower", "upper"]].to_numpy(), np.full(len(own), np.nan)
    for at, (values, weight) in enumerate(own):
        estimate, error = estimates[at] / horizons[at], errors[at] / horizons[at]
        if not error > 1e-3 * estimate > 1e-6:
            continue  # it is at the end of its range, where no normal error describes it
        blur = error * slope(estimate)
        truths = forward(np.clip(values[0] / horizons[at], 1e-300, top))
        lower, upper = forward(limits[at] / horizons[at])
        found[at] = weight[0] @ (
            special.ndtr((upper - truths) / blur) - special.ndtr((lower - truths) / blur)
        )
    return found


def error_of_simulated_sd(values, weight):
    """The relative Monte Carlo error of an SD, from one draw of a cluster's own value for each set."""
    weight = weight / weight.sum()
    departures = values - np.sum(weight * values)
    kurtosis = np.sum(weight * departures**4) / np.sum(weight * departures**2) ** 2
    return np.sqrt((np.fmax(kurtosis, 3) - 1) / (4 * len(values)))


class Case:
    """One fitted variant, with its twin and its outputs by group. `full` and `turn` are as in `predictions`."""

    def __init__(self, variant, fit, turn, full=False, effort=None):
        self.variant, self.fit, self._answers = variant, fit, {}
        with silence(), np.errstate(all="ignore"):
            self.twins = Twins(variant, fit, effort or EFFORT[full])
            self.outputs = {
                "predictions": predictions(self.twins.design, fit, full, turn),
                **tables(self.twins),
            }

    def answer(self, output):
        if output.label not in self._answers:
            self._answers[output.label] = _ask(output, self.fit, Wording.plain(self.variant))
        return self._answers[output.label]

    def against_twin(self, group):
        outputs = [output for output in self.outputs[group] if output.truth is not None]
        findings = [finding for output in outputs for finding in self.check(output, self.answer(output))]
        return findings + self._covariance_against_twin() if group == "estimates" else findings

    def _covariance_against_twin(self):
        """Nothing, if the twin cannot afford its own information matrix."""
        with np.errstate(all="ignore"):
            own = None if self.twins.is_bayes else self.twins.own_covariance
        if own is None:
            return []
        names = self.fit.params.index
        own = own.loc[names, names].to_numpy()
        scale = np.sqrt(np.outer(np.diag(own), np.diag(own)))
        found = self.fit.cov_params().to_numpy() / scale
        return [compare("cov_params", "estimate", found.ravel(), (own / scale).ravel(), STD_ERR, -1.0)]

    def check(self, output, table):
        if isinstance(table, Exception):
            return [Finding(output.label, "call", np.inf, 0.0, repr(table))]
        with np.errstate(all="ignore"):
            return list(self._check(output, table))

    def _check(self, output, table):
        twins, label, floor = self.twins, output.label, output.floor
        twin = twins.stepped if output.has_std_err and twins.stepped is not None else twins.first
        values = output.truth(twin)
        truth, error = twin.estimate(values), 0.0
        if not twins.is_exact:
            other = twins.second.estimate(output.truth(twins.second))
            yield compare(label, "the twin's own error", other, truth, MOST_ERROR, floor)
            error = np.minimum(_relative(other, truth, floor), MOST_ERROR)
        tolerance = (EXACT if twins.is_exact else QUADRATURE) + error
        # Where the truth is undefined, as is a difference of two infinite times, any answer will do.
        yield compare(label, "estimate", table["estimate"], truth, tolerance, floor, ~np.isnan(truth))
        if not output.has_std_err:
            return
        if twin is twins.stepped:
            yield from self._check_errors(output, table, values, error)
        yield from self._check_limits(output, table, values, tolerance)

    def _check_errors(self, output, table, values, error):
        twin, label = self.twins.stepped, output.label
        std_err, tolerance, what = twin.std_err(values), STD_ERR + error, "std_err"
        if values.own and self.twins.is_bayes:  # the package draws the cluster's effects
            tolerance = 3 * np.array([error_of_simulated_sd(*each) for each in values.own])
            what = "simulated std_err"
        yield compare(label, what, table["std_err"], std_err, tolerance, output.floor, np.isfinite(std_err))
        if values.own and not self.twins.is_bayes:
            errors = twin.std_err(replace(values, own_variance=0.0))
            chances = coverage(values.own, twin.estimate(values), errors, table, output.scale)
            chances = chances[np.isfinite(chances)]
            # An interval may be cautious where the posterior piles up at the end of the range, but not as a rule.
            for what, chance in {
                "least": min([*chances, 0.95]),
                "median": np.median([*chances, 0.95]),
            }.items():
                yield compare(label, f"{what} coverage", [chance], [0.95], COVERAGE, -1.0)

    def _check_limits(self, output, table, values, tolerance):
        estimate, std_err, lower, upper = table[["estimate", "std_err", "lower", "upper"]].to_numpy().T
        if self.twins.is_bayes:
            if output.label.split()[0] not in ("predict", "standardize", "contrast", "baseline_distribution"):
                return  # the others' are HPD intervals
            if np.any(values.own_variance):
                return
            limits = [
                np.quantile(values.by_set, *side, axis=0, method=m)
                for *side, m in [(0.025, "lower"), (0.975, "higher")]
            ]
            known = ~np.isnan(values.by_set).any(axis=0)
        elif output.scale is not None and not output.is_own:
            limits = wald_limits(estimate, std_err, output.scale)
            known = np.isfinite(limits).all(axis=0) & (std_err > np.maximum(1e-5 * abs(estimate), 1e-9))
        else:
            limits = np.minimum(lower, estimate), np.maximum(upper, estimate)
            known = ~np.isnan(estimate)
        for what, found, truth in zip(["lower", "upper"], [lower, upper], limits):
            yield compare(output.label, what, found, truth, np.maximum(tolerance, 1e-4), output.floor, known)

    def under_laws(self, laws, groups, share=slice(None)):
        """Apply these laws together, and compare that `share` of the groups' outputs with the new fit's."""
        outputs = [output for group in groups for output in self.outputs[group]]
        if "split rows" in laws:
            outputs = [output for output in outputs if not output.label.startswith(OF_THE_ROWS)]
        if "time unit" in laws:
            outputs = [output for output in outputs if not output.needs_its_unit]
        return self._against(restated(self.twins.design, self.variant, self.fit, laws), outputs[share])

    def spelt(self, changes):
        """Another spelling has other parameters, and so only what is said of patients is compared."""
        outputs = self.outputs["predictions"] + self.outputs["fitted rows"]
        return self._against(Wording.plain(self.variant, **changes), outputs)

    def _against(self, wording, outputs):
        with silence():
            fit = wording.fit(self.fit)
        tolerance, findings = REFIT if self.twins.is_exact else STD_ERR, []
        for output in outputs:
            own, other = self.answer(output), _ask(output, fit, wording)
            if isinstance(own, Exception) or isinstance(other, Exception):
                # A refusal must not depend on the wording either.
                same = isinstance(own, ValueError) and type(own) is type(other)
                detail = " against ".join(
                    repr(each) if isinstance(each, Exception) else "an answer" for each in (other, own)
                )
                findings.append(Finding(output.label, "call", 0.0 if same else np.inf, 0.0, detail))
                continue
            for what in own:
                found = other[what].to_numpy(float) / wording.unit**output.power
                found, truth = _tamed(found), _tamed(own[what].to_numpy(float))
                findings.append(compare(output.label, what, found, truth, tolerance, output.floor))
        return findings


def _tamed(values):
    """A limit above 1e30 is the exponential of a huge standard error, so its digits are those of its log."""
    return np.where(values > 1e30, 1e30 * np.log(np.fmax(values, 1e30)) / np.log(1e30), values)


def _ask(output, fit, wording):
    """The output's table, or the error that it raised."""
    try:
        with silence():
            return output.ask(fit, wording)
    except Exception as error:  # reported with the other findings, so that one error does not hide them
        return error
