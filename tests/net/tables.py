"""The outputs other than predictions: tables of estimates, values for the fitted rows, tests, and plotted lines."""

import re

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sm_cure
from sm_cure import plots

from .outputs import Output
from .predictions import chosen_rows, histories, landmarks, treatment, with_visits
from .twin import Values

COLUMNS = ["estimate", "std_err", "lower", "upper"]


def numbers(*values):
    return pd.DataFrame({"estimate": np.hstack([np.ravel(np.asarray(value, float)) for value in values])})


def _value(label, ask, truth=None, **options):
    """An output that has no standard error. `ask` gives any array."""
    return Output(label, lambda fit, wording: numbers(ask(fit, wording)), truth, has_std_err=False, **options)


def _params(twin, *names):
    return np.hstack([twin.model.params[name][:, 0] for name in names])


# Estimates


def _time_power(name, design):
    """The power of the time unit in a parameter, or None if the unit shifts it."""
    if re.fullmatch(
        r"latency_Intercept|baseline_(log_hazard_|Intercept|level).*|missingness_.*Intercept", name
    ):
        return None
    if name.partition("[")[0] in [f"latency_{variable}" for variable in design.shifted_by_unit]:
        return None
    if name.startswith("shape_") and design.options["baseline"] == "gompertz":
        return -1
    if name == "association_t":
        return 0 if design.trajectory else 1
    return -1 if name.startswith("baseline_shape") or re.search(r"_t(_|$)", name) else 0


def _on_boundary(fit, name):
    """A variance of 0 has no standard error to speak of."""
    return name.startswith("random_") and name.endswith("_sd") and fit.params[name] < 1e-3


def _estimates(design, fit):
    names = list(fit.params.index)
    kept = [at for at, name in enumerate(names) if _time_power(name, design) is not None]
    kept = [at for at in kept if not _on_boundary(fit, names[at])]
    powers = np.array([_time_power(names[at], design) for at in kept])

    def table(fit, wording):
        return pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1).set_axis(COLUMNS, axis=1).iloc[kept]

    yield Output("params", table, power=powers, floor=0.1)
    yield _value(
        "n_events", lambda fit, _: fit.n_events, lambda twin: _constant(twin, design.weights @ design.event)
    )
    slopes = [at for at, power in zip(kept, powers) if power == 0]

    def correlations(fit, wording):
        return (fit.cov_params() / np.outer(fit.bse, fit.bse)).iloc[slopes, slopes]

    yield _value("cov_params", correlations, floor=-1.0)
    whole = {"floor": 0.1, "needs_its_unit": bool(design.shifted_by_unit)}
    if not design.is_joint:
        if len(fit.ratios()):  # an effect that changes with time has none
            yield _value("ratios", lambda fit, _: fit.ratios()[["estimate", "lower", "upper"]])
        # The slopes of a Gompertz shape are per unit of time.
        per_time = any(power and fit.params.index[at].startswith("shape_") for at, power in zip(kept, powers))
        shown = whole | {"needs_its_unit": whole["needs_its_unit"] or per_time}
        yield _value("table", lambda fit, _: fit.table().select_dtypes("number").fillna(0), **shown)
    if not hasattr(fit, "draws"):
        yield _value("z tests", lambda fit, _: [fit.tvalues.iloc[kept], fit.pvalues.iloc[kept]], floor=0.1)
        yield _value("wald_test_terms", lambda fit, _: _tests_of_slopes(fit), **whole)
        yield _value("term_tests", lambda fit, _: fit.term_tests(), **whole)


def _tests_of_slopes(fit):
    table = fit.wald_test_terms().table
    return table[~table.index.str.contains("Intercept|baseline|random")]


def _constant(twin, values):
    return Values(np.tile(np.asarray(values, float), (twin.model.size, 1)))


def _likelihood(design, fit):
    if design.is_reml or hasattr(fit, "by_n_classes"):
        return
    if hasattr(fit, "draws"):
        yield _value("dic", lambda fit, _: fit.dic - fit.p_dic, lambda twin: _summed(twin, -2), floor=-20.0)
        yield _value(
            "cpo and lpml", lambda fit, _: np.append(np.log(fit.cpo), fit.lpml), _log_ordinates, floor=-10.0
        )
        return

    def densities(wording):
        """How many times the unit enters the likelihood, in its log."""
        exact = design.event if design.upper is None else design.upper == design.time
        return np.log(wording.unit) * (design.weights @ exact) * (design.steps is None)

    def criteria(fit, wording):
        return np.array([-2 * fit.llf, fit.aic, fit.bic]) - 2 * densities(wording)

    def truth(twin):
        penalties = np.array([0, 2, np.log(design.weights[design.first].sum())]) * len(fit.params)
        return Values(_summed(twin, -2).by_set + penalties)

    yield _value("llf, aic and bic", criteria, truth, floor=-10.0)


def _summed(twin, factor):
    return Values(factor * twin.log_likelihoods().sum(axis=1, keepdims=True))


def _log_ordinates(twin):
    """A row of weight 2 is two rows, of which one is left out."""
    counts = 1.0 if twin.design.factors else twin.design.weights
    ordinates = -np.log(np.mean(np.exp(-twin.log_likelihoods() / counts), axis=0))
    return _constant(twin, np.append(ordinates, np.sum(counts * ordinates)))


def _baseline(design, fit):
    times = landmarks(design)[1]
    single = not hasattr(fit, "by_n_classes")  # otherwise these are the most probable number's
    yield Output(
        "baseline_distribution",
        lambda fit, wording: fit.baseline_distribution(times * wording.unit).summary_frame(),
        (lambda twin: twin.baseline_distribution(times)) if single else None,
        floor=1e-3,
        scale="logit",
    )
    if not single:
        return
    if design.steps is not None:
        yield Output(
            "baseline",
            lambda fit, _: fit.baseline.rename(columns={"F": "estimate", "cumulative_hazard": "estimate"})[
                COLUMNS
            ],
            lambda twin: twin.cox_baseline(),
            scale="logit" if "F" in fit.baseline else "log",
        )
    elif len(fit.baseline):
        names = [name for name in fit.params.index if name.startswith("baseline_")]
        kept = [
            at for at, name in enumerate(names) if not re.search("Intercept|level", name)
        ]  # the unit shifts those
        names = [names[at] for at in kept]
        is_log = np.array(["_log_" in name for name in names])
        yield Output(
            "baseline",
            lambda fit, _: fit.baseline[COLUMNS].iloc[kept],
            lambda twin: Values(np.where(is_log, np.exp(_params(twin, *names)), _params(twin, *names))),
            power=np.array([-1 if "hazard" in name or "baseline_shape" in name else 0 for name in names]),
        )
    if design.kind == "CureLatentClass":
        thetas = [name for name in fit.params.index if name.startswith("theta_log_")]
        yield Output(
            "class_cure_rates",
            lambda fit, _: fit.class_cure_rates,
            lambda twin: Values(np.exp(-np.exp(_params(twin, *thetas)))),
        )
    if design.has_cells:
        yield Output("cells", lambda fit, _: fit.cells, _cells, floor=0.1)


def _cells(twin):
    names = ["cell[trt=1]_Intercept", "x_Intercept", "x_cell[T.trt=1]", "x_log_sd[trt=0]", "x_log_sd[trt=1]"]
    log_odds, mean, shift, *log_sds = _params(twin, *(f"covariate_{name}" for name in names)).T
    treated, variances = 1 / (1 + np.exp(-log_odds)), np.exp(2 * np.array(log_sds))
    return Values(np.transpose([1 - treated, mean, variances[0], treated, mean + shift, variances[1]]))


# Random effects


def _variance_components(twin):
    design, model, found = twin.design, twin.model, {}
    root = model.root(design.effects)
    covariance = root @ root.transpose(0, 2, 1)
    for i, effect in enumerate(design.effects):
        label = f"{effect.submodel}_{effect.factor}"
        found[f"{label}_{effect.term}_variance"] = covariance[:, i, i]
        for j, earlier in enumerate(design.effects[:i]):
            pair = f"{label}_{earlier.term}_{effect.term}"
            if f"{effect.prefix}_on_{earlier.term}" in model.params and earlier.prefix.startswith(
                f"random_{label}"
            ):
                found[f"{pair}_covariance"] = covariance[:, i, j]
                found[f"{pair}_correlation"] = covariance[:, i, j] / np.sqrt(
                    covariance[:, i, i] * covariance[:, j, j]
                )
    if design.ar1:
        (sd, rho), label = model.ar1(), design.ar1.prefix.removeprefix("random_")
        found[f"{label}_marginal_variance"], found[f"{label}_rho"] = sd[:, 0] ** 2, rho[:, 0]
        found[f"{label}_innovation_variance"] = (sd**2 * (1 - rho**2))[:, 0]
    if design.is_joint:
        found["longitudinal_residual_variance"] = np.exp(2 * _params(twin, "residual_log_sd")[:, 0])
    return pd.DataFrame(found)


def _effects(design, fit, twin):
    if not design.factors:
        return
    table = fit.variance_components
    inside = (table["estimate"].abs() > 1e-4) & (table["estimate"].abs() - 1).abs().gt(1e-4)
    names = list(table.index[inside])
    powers = [
        0 if "correlation" in name else -("_t_" in name) - name.endswith("_t_variance") for name in names
    ]
    yield Output(
        "variance_components",
        lambda fit, _: fit.variance_components[inside.to_numpy()],
        lambda twin: Values(_variance_components(twin)[names].to_numpy()),
        power=np.array(powers),
    )
    yield _random_effects("random_effects", twin, chosen_rows(design))
    yield _random_effects("every random effect", twin, design.rows["row"], has_std_err=False)
    if "random_latency" not in " ".join(fit.params.index) or design.steps is not None:
        # Otherwise the latency's intercept is added, and that shifts with the time unit.
        yield _random_effects("random_effects, add_fixed", twin, chosen_rows(design), add_fixed=True)
    if design.is_joint:
        yield _value("variance_tests", lambda fit, _: fit.variance_tests(), floor=0.01)


def _random_effects(label, twin, rows, add_fixed=False, has_std_err=True):
    labels = list(twin.effects_of(rows))

    def ask(fit, wording):
        table = fit.get_random_effects(add_fixed=True) if add_fixed else fit.random_effects
        return table.rename(index=lambda term: re.sub(r"np\.log\((\w+)\)", r"\1", term), level="term").loc[
            labels
        ]

    powers = np.array([-1 if term == "t" else 0 for _, _, term, _ in labels])
    return Output(
        label, ask, lambda twin: twin.random_effects(rows, add_fixed), powers, 0.3, "own", has_std_err
    )


def _marker(design):
    if not design.is_joint:
        return
    new, times = design.data.iloc[chosen_rows(design)], np.array([0.0, 0.5, 2.0])
    cases = {
        "nothing known": {},
        "given": {"given": 0.7},
        "visits": with_visits(design, new, np.inf),
        "visits, given": with_visits(design, new, 0.7) | {"given": 0.7},
    }
    for label, options in cases.items():
        options = options | histories(design, new)

        def ask(fit, wording, options=options):
            found = fit.marker_trajectory(
                wording.table(new), times * wording.unit, **wording.options(options)
            )
            return found.summary_frame()

        def truth(twin, options=options):
            return twin.marker_trajectory(new, times, options)

        yield Output(f"marker_trajectory: {label}", ask, truth, floor=0.3, scale="own")

    visits = design.options["visits"].dropna()

    def fitted_marker(fit, wording):
        table = fit.fitted_marker().sort_values(["id", "t"])
        table = table[table["id"].isin(visits["id"])]
        return [table["marginal"], table["observed"] - table["residual"]]

    yield _value("fitted_marker", fitted_marker, lambda twin: twin.fitted_marker(visits), floor=0.3)


# The fitted rows


def _per_row(label, ask, truth, floor=0.01):
    return _value(label, lambda fit, wording: wording.original_rows(ask(fit)), truth, floor=floor)


def _residuals(design, kind, effects):
    def truth(twin):
        default = "cluster" if design.factors and not design.is_joint else "population"
        expected = twin.estimate(twin.cumulative_hazards(effects or default))
        martingale = design.event - expected
        deviance = np.sqrt(-2 * (martingale + np.log(np.where(design.event, expected, 1)))) * np.sign(
            martingale
        )
        return _constant(twin, {"cox_snell": expected, "martingale": martingale, "deviance": deviance}[kind])

    options = {"effects": effects} if effects else {}
    label = f"residuals: {kind}, {effects or 'default'}"
    return _per_row(
        label, lambda fit: fit.residuals(kind, **options), truth, 0.01 if kind == "cox_snell" else 0.5
    )


def _fitted_rows(design, fit, twins):
    def over_counts(truth):
        """With an unknown number of classes, the mean over that number of each one's own answer."""
        if not hasattr(fit, "by_n_classes"):
            return truth

        def mixed(twin):
            each = [twins.twin(one.draws) for one in fit.by_n_classes.values()]
            chances = fit.n_classes_probabilities["posterior"].to_numpy()
            return _constant(twin, chances @ [one.estimate(truth(one)) for one in each])

        return mixed

    yield _value(
        "cured_probability",
        lambda fit, wording: wording.original_people(fit.cured_probability()),
        over_counts(lambda twin: twin.cured_probability()),
        floor=0.01,
    )
    if design.upper is None and design.background is None:
        yield _residuals(design, "cox_snell", None)
        if design.factors:
            yield _residuals(design, "martingale", "cluster")
        recurs = design.event.sum() > design.event[design.last].sum()  # which effects="population" refuses
        yield _residuals(design, "deviance", "population" if design.factors and not recurs else None)
    if design.kind == "CureLatentClass":
        yield _per_row(
            "posterior_class_probabilities",
            lambda fit: fit.posterior_class_probabilities()[2],
            over_counts(lambda twin: twin.posterior_class_probability(2)),
        )
        yield from _risk_groups(design, twins.first.model.n_classes)


def _risk_groups(design, count):
    new, time = design.data.iloc[:6], landmarks(design)[1][1]

    def chances(twin):
        each = [twin.predict(new, "class_probability", [time], {"risk_class": k + 1}) for k in range(count)]
        return Values.joined(each)

    def likeliest(twin):
        return _constant(twin, 1 + twin.estimate(chances(twin)).reshape(count, -1).argmax(axis=0))

    yield _value(
        "class_probabilities", lambda fit, w: fit.class_probabilities(w.table(new), time * w.unit).T, chances
    )
    yield _value("risk_group", lambda fit, w: fit.risk_group(w.table(new), time * w.unit), likeliest)


# Tests


def _kaplan_meier_plateau(design):
    """Of each person's time from their first start to their first event."""
    events = (
        pd.Series(np.where(design.event, design.time, np.inf))
        .groupby(design.rows[design.person or "row"])
        .min()
    )
    time, event = np.minimum(events.to_numpy(), design.time[design.last]), np.isfinite(events.to_numpy())
    entry, weights = (
        0 * time if design.entry is None else design.entry[design.first],
        design.weights[design.first],
    )
    survival = 1.0
    for t in np.unique(time[event]):
        survival *= 1 - weights[event & (time == t)].sum() / weights[(entry < t) & (time >= t)].sum()
    return survival


def _studies(design, fit):
    def plateau(fit, wording):
        table = sm_cure.plateau(fit)
        return np.append(table[COLUMNS], table[["last_event", "follow_up"]] / wording.unit)

    yield _value("plateau", plateau)
    yield _value("follow_up_test", lambda fit, _: sm_cure.follow_up_test(fit).pvalue, floor=1e-12)
    if design.upper is None and design.background is None:
        yield _value(
            "plateau's estimate",
            lambda fit, _: sm_cure.plateau(fit)["estimate"],
            lambda twin: _constant(twin, _kaplan_meier_plateau(design)),
        )


def _proportionality(design, fit):
    """These have their truths in test_trial_terms.py. A fit that has no such test refuses in every wording."""
    if hasattr(fit, "draws"):
        return
    for transform in ("km", "rank", "identity", "log"):
        yield _value(f"ph_test: {transform}", lambda fit, _, own=transform: fit.ph_test(own), floor=0.1)


def _refits(design, fit):
    """These fit the model again, once or many times."""
    if hasattr(fit, "draws") or design.is_reml or fit.cov_type != "nonrobust":
        return
    slope = next(at for at, name in enumerate(fit.params.index) if name.endswith(f"_{treatment(design)}"))

    def against_no_effect(fit, wording):
        null = wording.variant.but(fitting={"fixed": {fit.params.index[slope]: 0}}).fit()
        test, table = sm_cure.likelihood_ratio_test(null, fit), sm_cure.compare_models(null, fit)
        return [test.statistic, test.pvalue, *table[["llf", "aic", "bic"]].diff().iloc[1]]

    def cure_test(fit, wording):
        # Under shape=, "weibull" can be another model in another unit of time. Start-stop rows need it all the same.
        on_time = "shape" in design.options and design.options["baseline"] not in ("weibull", "gompertz")
        test = sm_cure.cure_test(fit, "weibull_aft" if on_time else "weibull")
        return [test.statistic, test.pvalue]

    shifted = fit.params.index[slope].removeprefix("latency_") in design.shifted_by_unit
    own = {"floor": 0.1, "needs_its_unit": shifted}
    yield _value("likelihood_ratio_test and compare_models", against_no_effect, **own)
    yield _value("profile_conf_int", lambda fit, _: fit.profile_conf_int(fit.params.index[slope]), **own)
    yield _value("cure_test", cure_test, floor=0.1)


# Plots


def drawn(plot, *args, **options):
    """The fitted curves of a plot, as tables of their times, estimates and bands; and the axes."""
    figure, bands = Figure(), []
    ax = figure.add_subplot()
    plot(*args, ax=ax, **options)
    for each in figure.axes:
        lines = [line for line in each.lines if line.get_linewidth() == 2]
        for line, band in zip(lines, each.collections):
            table = pd.DataFrame({"estimate": line.get_ydata()}, line.get_xdata())
            corners = pd.DataFrame(np.vstack([path.vertices for path in band.get_paths()]))
            if line.get_drawstyle() == "default":
                table[["lower", "upper"]] = corners.groupby(0)[1].agg(["min", "max"])
            bands.append(table)
    return bands, ax


def _at(table, times):
    nearest = abs(table.index.to_numpy()[:, None] - times).argmin(axis=0)
    assert np.allclose(table.index[nearest], times, rtol=1e-9), "the plot's grid lacks its middle or its end"
    return table["estimate"].to_numpy()[nearest]


def _plots(design, fit, twin):
    until = landmarks(design)[1][2]
    times, group = until * np.array([0.5, 1]), design.rows[design.person or "row"] % 3 > 0

    def survival(fit, wording):
        by = group[wording.origin]
        curves, ax = drawn(plots.survival, fit, by, until=until * wording.unit, kaplan_meier=False)
        cures = [line.get_ydata()[0] for line in ax.lines if line.get_gid() == "cure"] or [0, 0]
        return [np.append(_at(curve, times * wording.unit), cure) for curve, cure in zip(curves, cures)]

    def survival_truth(twin):
        parts = []
        for rows in np.flatnonzero(~group), np.flatnonzero(group):
            options = {} if design.entry is None else {"given": design.entry[rows].min()}
            parts.append(twin.standardize(rows, "survival", [*times, np.inf], options, {}))
        return Values.joined(parts)

    def baseline(fit, wording):
        return [
            _at(own, times * wording.unit)
            for own in drawn(plots.baseline, fit, until=until * wording.unit)[0]
        ]

    def at_risk(fit, wording):
        options = {"until": until * wording.unit, "kaplan_meier": False, "at_risk": times * wording.unit}
        ax = drawn(plots.survival, fit, group[wording.origin], **options)[1]
        return [float(text.get_text()) for text in ax.texts if text.get_gid() == "at-risk"]

    def at_risk_truth(twin):
        entry = 0 * design.time if design.entry is None else design.entry
        followed = (entry[:, None] < times) & (times <= design.time[:, None])
        return _constant(twin, np.ravel([(design.weights * rows) @ followed for rows in (~group, group)]))

    yield _value("plots.survival", survival, survival_truth)
    if design.upper is None:
        yield _value("numbers at risk", at_risk, at_risk_truth)
    if not hasattr(fit, "by_n_classes"):
        yield _value("plots.baseline", baseline, lambda twin: twin.baseline_distribution(times))
    if design.kind == "CureLatentClass":
        new = design.data.iloc[[3]]

        def risk_groups(fit, wording):
            curves = drawn(plots.risk_groups, fit, wording.table(new), until=until * wording.unit)[0]
            return _at(curves[0], times * wording.unit)

        yield _value(
            "plots.risk_groups",
            risk_groups,
            lambda t: t.predict(new, "class_probability", times, {"risk_class": 1}),
        )
    if design.is_joint:
        yield _marker_plot(design)
    elif design.effects:
        yield _effects_plot(design, twin)


def _marker_plot(design):
    new, given, until = design.data.iloc[chosen_rows(design)[:1]], 0.7, 2.05
    options = with_visits(design, new, given) | {"given": given}

    def ask(fit, wording):
        unit = wording.unit
        past, future = drawn(plots.marker, fit, new["id"].item(), given=given * unit, until=until * unit)[0]
        return np.append(_at(past, np.array([0, given]) * unit), _at(future, np.array([until * unit])))

    def truth(twin):
        parts = (
            twin.marker_trajectory(new, [0, given], options),
            twin.predict(new, "survival", [until], options),
        )
        return Values.joined(parts)

    return _value("plots.marker", ask, truth, floor=0.3)


def _effects_plot(design, twin):
    effect, rows = design.effects[0], design.rows["row"]
    labels = list(twin.effects_of(rows))
    own = [
        at for at, label in enumerate(labels) if label[:3] == (effect.submodel, effect.factor, effect.term)
    ]
    own.sort(key=lambda at: labels[at][3])

    def ask(fit, wording):
        ax = Figure().add_subplot()
        plots.random_effects(fit, effect.submodel, effect.term, effect.factor, sort="level", ax=ax)
        return next(line for line in ax.lines if line.get_gid() == "estimate").get_ydata()

    return _value(
        "plots.random_effects", ask, lambda twin: Values(twin.random_effects(rows).by_set[:, own]), floor=0.3
    )


def tables(twins):
    design, fit, twin = twins.design, twins.fit, twins.first
    return {
        "estimates": [*_estimates(design, fit), *_likelihood(design, fit), *_baseline(design, fit)],
        "effects": [*_effects(design, fit, twin), *_marker(design)],
        "fitted rows": list(_fitted_rows(design, fit, twins)),
        "tests": list(_studies(design, fit)),
        "proportionality": list(_proportionality(design, fit)),
        "refits": list(_refits(design, fit)),
        "plots": list(_plots(design, fit, twin)),
    }
