"""The joint model against a brute-force likelihood, and dynamic prediction against Bayes' rule."""

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from variants import SLOPE, fitted, joint, quietly

from sm_cure import CureJoint, DroppedRowsWarning, simulate

NODES, WEIGHTS = oracle.normal_grid(49, 6)
U = np.array(np.meshgrid(NODES, NODES)).reshape(2, -1)
MASS = np.outer(WEIGHTS, WEIGHTS).ravel()


class Direct:
    """Equation 3 of Kim et al., for y ~ t + (1 + t | id) under proportional odds, on a grid of the two effects."""

    def __init__(self, fit):
        self.fit, self.p, self.table = fit, fit.params, fit.model.internals.table
        root = self.p[self.p.index.str.startswith("random")].to_numpy()
        self.b = np.array([[root[0], 0], root[1:]]) @ U
        self.trajectory = fit.model.internals.specification.association == "trajectory"

    def marker(self, visits):
        t, y = visits[["t"]].to_numpy(), visits[["y"]].to_numpy()
        mean = self.p["longitudinal_Intercept"] + self.p["longitudinal_t"] * t + self.b[0] + self.b[1] * t
        return stats.norm.pdf(y, mean, np.exp(self.p["residual_log_sd"])).prod(axis=0) * MASS

    def predictor(self, subject, t):
        columns = subject._asdict()
        if "time_varying" in self.table.others:
            own = self.table.others["time_varying"].query("id == @subject.id")
            columns["dose"] = own.dose.to_numpy()[np.searchsorted(own.t, t) - 1]
        shared = self.p["association_t"] * self.b[1] * (t[:, None] if self.trajectory else 1)
        return (
            np.reshape(oracle.linear(self.p, "incidence", columns), (-1, 1))
            + self.p["association_Intercept"] * self.b[0]
            + shared
        )

    def total(self, subject, stop):
        """The accumulated intensity, and the baseline's density or jump at `stop`."""
        if self.fit.model.internals.specification.baseline == "cox":
            table = self.fit.baseline[self.fit.baseline.time <= stop]
            times, mass, density = table.time.to_numpy(), table.jump.to_numpy(), table.jump.iloc[-1:].sum()
        else:
            law = oracle.latency("weibull", self.p, self.p["latency_Intercept"])
            changes = self.table.others.get("time_varying", pd.DataFrame({"id": [], "t": []})).query(
                "id == @subject.id and t < @stop"
            )
            edges = np.unique([*np.linspace(0, stop, 300), *changes.t])
            times, mass, density = (edges[1:] + edges[:-1]) / 2, np.diff(law.cdf(edges)), law.pdf(stop)
        return np.sum(mass[:, None] * np.exp(self.predictor(subject, times)), axis=0), density

    def loglikeobs(self):
        for subject in self.table.frame.itertuples():
            total, density = self.total(subject, subject.time)
            hazard = density * np.exp(self.predictor(subject, np.array([subject.time]))[0]) / (1 + total)
            visits = self.table.others["visits"].query("id == @subject.id")
            yield np.log(self.marker(visits) @ (hazard**subject.event / (1 + total)))


def held(association, baseline, changing):
    model = joint(
        25, marker=SLOPE, association=association, baseline=baseline, changing=changing, transform="odds"
    )
    values = {name: 0.8 if name.endswith("_sd") else 0.3 for name in model.exog_names} | {
        "association_t": -0.4
    }
    return quietly(model.fit, fixed=values)


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
@pytest.mark.parametrize("association", ["effects", "trajectory"])
def test_likelihood_and_dynamic_prediction(association, baseline, changing):
    fit = held(association, baseline, changing)
    direct, table = Direct(fit), fit.model.internals.table
    assert np.allclose(fit.model.loglikeobs(fit.params), list(direct.loglikeobs()), atol=1e-4)
    new = table.frame[table.frame.time > 1].iloc[:1]
    subject, options = (
        next(new.itertuples()),
        {name: long[long.id == new.id.item()] for name, long in table.others.items()},
    )
    options["visits"] = options["visits"].query("t <= 0.7")
    survival = {t: 1 / (1 + direct.total(subject, t)[0]) for t in (0.7, 2.0)}
    weights = direct.marker(options["visits"])
    dynamic = fit.predict(new, "survival", [0.2, 2.0], given=0.7, **options)
    assert np.allclose(dynamic, [1, weights @ survival[2.0] / (weights @ survival[0.7])], atol=1e-5)
    level = fit.params["longitudinal_Intercept"] + fit.params["longitudinal_t"] + direct.b.sum(axis=0)
    expected = np.average(level, weights=weights * survival[0.7])
    assert fit.marker_trajectory(new, [1], given=0.7, **options).predicted.iloc[0, 0] == pytest.approx(
        expected, abs=1e-4
    )
    del options["visits"]
    assert fit.predict(new, "survival", [2.0], **options).iloc[0, 0] == pytest.approx(
        MASS @ survival[2.0], abs=1e-5
    )
    assert fit.predict(new, **options).item() == pytest.approx(
        fit.predict(new, "survival", [1e4], **options).iloc[0, 0]
    )


def test_a_slow_tail_beyond_follow_up_is_summed_exactly():
    def cure(association):
        model = joint(25, marker=SLOPE, association=association, baseline="loglogistic")
        values = dict.fromkeys(model.exog_names, 0.3) | {"association_t": 0, "latency_Intercept": 3}
        return quietly(model.fit, fixed=values).predict()

    assert np.allclose(cure("trajectory"), cure("effects"), atol=1e-6)


def test_a_history_that_never_changes_gives_the_constant_fit():
    subjects, visits = simulate.joint(60, seed=0)
    history = pd.concat([subjects[["id", "z2"]].assign(t=t) for t in (0, 0.4)])
    options = {"longitudinal": "y ~ z2 + (1 | id)", "visits": visits, "time": "t"}
    constant = quietly(CureJoint("Surv(time, event) ~ z1 + z2", subjects, **options).fit, cov_type="HC0")
    varying = quietly(
        CureJoint(
            "Surv(time, event) ~ z1 + z2", subjects.drop(columns="z2"), time_varying=history, **options
        ).fit,
        cov_type="HC0",
    )
    assert np.allclose(
        constant.cov_params(), varying.cov_params(), atol=1e-7
    ) and constant.llf == pytest.approx(varying.llf)
    first, second = (
        fit.standardize(None, "survival", [0.5, 2]).summary_frame() for fit in (constant, varying)
    )
    assert np.allclose(first, second, atol=1e-5)


def test_without_association_the_marker_part_is_a_linear_mixed_model():
    model = joint(marker=SLOPE)
    fit, visits = (
        quietly(model.fit, fixed={"association_Intercept": 0, "association_t": 0}),
        model.internals.table.others["visits"],
    )
    mixed = smf.mixedlm("y ~ t", visits, groups="id", re_formula="~t").fit(
        reml=False, method="bfgs", gtol=1e-8
    )
    assert np.allclose(fit.params.filter(regex="^longitudinal"), mixed.fe_params, atol=1e-4)
    components = fit.variance_components.estimate.drop("longitudinal_id_Intercept_t_correlation")
    assert np.allclose(components, [*np.diag(mixed.cov_re), mixed.cov_re.iloc[0, 1], mixed.scale], atol=1e-3)
    assert np.allclose(fit.fitted_marker().fitted, mixed.fittedvalues, atol=1e-3)


def test_three_effects():
    subjects, visits = simulate.joint(50, random={"Intercept": 0.6, "t": 1.0}, seed=0)
    visits = visits.assign(s=np.cos(9 * visits.t))
    visits["y"] += visits.s * np.random.default_rng(0).normal(0, 1.5, 50)[pd.factorize(visits.id)[0]]
    model = CureJoint(
        "Surv(time, event) ~ z1", subjects, longitudinal="y ~ t + (1 + t + s || id)", visits=visits, time="t"
    )
    fit = quietly(
        model.fit, fixed=dict.fromkeys(["association_Intercept", "association_t", "association_s"], 0)
    )
    sds, total = fit.params.filter(regex="^random").to_numpy(), 0
    for _, own in visits.groupby("id"):
        design = np.column_stack([np.ones(len(own)), own.t, own.s]) * sds
        covariance = design @ design.T + np.exp(2 * fit.params["residual_log_sd"]) * np.eye(len(own))
        total += stats.multivariate_normal.logpdf(
            own.y, oracle.linear(fit.params, "longitudinal", own), covariance
        )
    from sm_cure import CurePromotionTime

    assert fit.llf == pytest.approx(
        total + quietly(CurePromotionTime.from_formula("Surv(time, event) ~ z1", subjects).fit).llf
    )


def test_variances_get_satterthwaite_intervals_and_the_mixture_test():
    fit = fitted("joint")
    table = fit.variance_components
    degrees = 2 * (table.estimate / table.std_err) ** 2
    assert np.allclose(table.lower, degrees * table.estimate / stats.chi2.ppf(0.975, degrees))
    assert np.allclose(fit.variance_tests().pvalue, stats.norm.sf(table.estimate / table.std_err))
    assert "50:50" in str(fit.summary())


def test_the_tables_are_checked_against_each_other():
    subjects, visits = simulate.joint(40, seed=0)

    def build(subjects, visits, **options):
        return CureJoint.from_formula(
            "Surv(time, event) ~ z1",
            subjects,
            longitudinal="y ~ z1 + (1 | id)",
            visits=visits,
            time="t",
            **options,
        )

    with pytest.raises(ValueError, match="after the end.* in row 4"):
        build(subjects, visits.assign(t=visits.t.mask(visits.index == 4, 99)))
    with pytest.raises(ValueError, match=r"unknown subjects \(id = 777\) in row 2"):
        build(subjects, visits.assign(id=visits.id.mask(visits.index == 2, 777)))
    with pytest.raises(ValueError, match="duplicate subjects.* in rows 3, 40"):
        build(pd.concat([subjects, subjects[3:4]], ignore_index=True), visits)
    with pytest.raises(ValueError, match="no row at time 0"):
        build(subjects, visits, time_varying=subjects[["id", "z1"]].assign(t=1))
    with pytest.raises(ValueError, match="No formula uses"):
        build(subjects, visits, time_varying=subjects[["id"]].assign(t=0, dose=1))
    unseen = visits.id.isin(subjects.id[:5])
    with pytest.warns(DroppedRowsWarning, match=f"{unseen.sum()} of {len(visits)} visits"):
        fit = quietly(build(subjects, visits.assign(y=visits.y.mask(unseen))).fit)
    assert fit.nobs == len(fit.random_effects) == 40
    assert fit.llf == pytest.approx(quietly(build(subjects[::-1], visits[~unseen][::-1]).fit).llf)
    assert (
        build(subjects, visits, subset=subjects.id > 9).internals.problem.sample.visit_owner.size
        == (visits.id > 9).sum()
    )
