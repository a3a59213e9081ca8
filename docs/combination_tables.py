"""Write the tables of docs/choosing.md from `sm_cure.combinations`. Without --update, only check them."""

import sys
from pathlib import Path

from sm_cure.combinations import BASELINES, MODELS, Feature, refusal, with_implied

PAGE = Path(__file__).parent / "choosing.md"
START, END = "<!-- Written by combination_tables.py -->\n", "<!-- End of the written tables -->\n"
LABELS = {
    Feature.WEIGHTS: "`weights`",
    Feature.ENTRY: "Delayed entry",
    Feature.INTERVAL: "`Interval(lower, upper)`",
    Feature.BACKGROUND: "`background_hazard`",
    Feature.LATENCY: "`latency=` beside a cure fraction",
    Feature.NO_CURE: "`cure=False`",
    Feature.THRESHOLD: "`cure_threshold`",
    Feature.RANDOM: "Random terms",
    Feature.NESTED: "Nested factors",
    Feature.AR1: "`ar1(...)`",
    Feature.COVARIATES: "`covariates=`",
    Feature.TIME_VARYING: "`time_varying=`",
    Feature.STRATA: "`strata(...)`",
    Feature.CLUSTER: "`cluster(...)`",
    Feature.GAMMA: "`frailty(...)`",
    Feature.START_STOP: "Start-stop rows with `id=`",
    Feature.SHAPE: "`shape=`",
    Feature.TVC: "`tvc(...)`",
    Feature.EFRON: '`ties="efron"`',
    Feature.GROUPED: '`ties="grouped"`',
    Feature.FIXED: "`fixed=`",
    Feature.ROBUST: "Robust covariances",
    Feature.REML: '`method="reml"`',
    Feature.SAMPLER: '`method="mcem"`, `cov_type="imputation"` or `impute`',
    Feature.BAYES: "`fit_bayes`",
    Feature.PRIORS: "`fit(priors=...)`",
    Feature.PENALISED: "`fit_regularized`",
}
WORDS = {
    (): "no",
    BASELINES: "all",
    (Feature.COX,): "Cox",
    (Feature.PIECEWISE, Feature.PARAMETRIC, Feature.SPLINE): "not Cox",
    (Feature.PARAMETRIC,): "parametric",
    (Feature.SPLINE,): "spline",
}
CONDITIONS = {
    Feature.GAMMA: {"all": "hazard scale"},
    Feature.START_STOP: {"all": "hazard scale"},
    Feature.SHAPE: {"parametric": "parametric, but not exponential"},
    Feature.TVC: {"spline": "spline, but not on the time scale"},
    Feature.EFRON: {"Cox": "Cox, if hazards are proportional"},
}
"""What sm_cure/models/refusals.py narrows further."""
LEGEND = (
    '"Hazard scale" means Cox, piecewise, exponential, Weibull and Gompertz baselines, and a `Spline` with\n'
    '`scale="hazard"`. Hazards are proportional with `cure=False` in `CureMixture`, and with\n'
    '`transform="hazards"` in the other classes.\n'
)


def baselines_for(*features: Feature) -> tuple[Feature, ...]:
    return tuple(baseline for baseline in BASELINES if refusal(with_implied({baseline, *features})) is None)


def row(*cells: str) -> str:
    return "| " + " | ".join(cells) + " |\n"


def by_model() -> str:
    text = row("", *(f"`{model.value}`" for model in MODELS)) + "|---" * (len(MODELS) + 1) + "|\n"
    text += row("Right censoring, `offset(...)`", *(WORDS[baselines_for(model)] for model in MODELS))
    for feature, label in LABELS.items():
        words = [WORDS[baselines_for(model, feature)] for model in MODELS]
        text += row(label, *(CONDITIONS.get(feature, {}).get(word, word) for word in words))
    return f"{text}\n{LEGEND}"


def exclude_each_other(one: Feature, other: Feature) -> bool:
    """Whether no model takes the two together, though some model and baseline takes each."""
    each = any({*baselines_for(model, one)} & {*baselines_for(model, other)} for model in MODELS)
    return each and not any(baselines_for(model, one, other) for model in MODELS)


def by_pair() -> str:
    text, features = row("This", "Cannot go with") + "|---|---|\n", list(LABELS)
    for at, feature in enumerate(features):
        if others := [LABELS[other] for other in features[:at] if exclude_each_other(feature, other)]:
            text += row(LABELS[feature], "; ".join(other[0].lower() + other[1:] for other in others))
    return text


def main() -> None:
    page = PAGE.read_text(encoding="utf-8")
    tables = f"\n{by_model()}\nSome features exclude each other:\n\n{by_pair()}\n"
    wanted = page[: page.index(START)] + START + tables + page[page.index(END) :]
    if "--update" in sys.argv:
        PAGE.write_text(wanted, encoding="utf-8")
    elif wanted != page:
        sys.exit("The tables of docs/choosing.md are out of date. Run docs/combination_tables.py --update.")


if __name__ == "__main__":
    main()
