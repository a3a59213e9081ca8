"""What scores cost, beside the fit that they judge."""

from __future__ import annotations

import numpy as np

from sm_cure import CureMixture, metrics
from validation.benchmarks.measure import Line, best, seconds
from validation.benchmarks.workloads import FORMULA, mixture_data

METHOD = """\
The mixture has five covariates in both parts, and is scored at three times. `evaluate` includes reading the rows and \
predicting for them. A tenfold size costs 12 times as much under n log n, and 100 times under n²."""
TIMES = [1.0, 2.0, 3.0]


def _costs(n):
    data = mixture_data(n)
    fitting, fit = best(lambda: CureMixture.from_formula(FORMULA, data, baseline="weibull").fit())
    risk, cure, outcome = 1 - fit.predict(data, "survival", TIMES), fit.predict(data), (data.time, data.event)
    calls = {
        "brier": lambda: metrics.brier(*outcome, risk, TIMES),
        "ipa": lambda: metrics.ipa(*outcome, risk, TIMES),
        "integrated_brier": lambda: metrics.integrated_brier(*outcome, risk, TIMES),
        "auc": lambda: metrics.auc(*outcome, risk, TIMES),
        "concordance": lambda: metrics.concordance(*outcome, risk[TIMES[-1]]),
        "cure_auc": lambda: metrics.cure_auc(*outcome, cure),
        "calibration": lambda: metrics.calibration(*outcome, risk, TIMES[-1]),
        "evaluate": lambda: fit.evaluate(data, TIMES),
    }
    return {name: best(call)[0] for name, call in calls.items()}, fitting, data


def _line(work, ours, against, other, most):
    ratio = ours / other
    return Line(
        work, seconds(ours), against, seconds(other), f"at most {most}×", f"{ratio:.2f}×", ratio <= most
    )


def score_costs(small):
    n = 20_000 if small else 1_000_000
    fewer, (many, weibull, data) = _costs(n // 10)[0], _costs(n)
    lines = [_line(f"`{name}`, {n:,} rows", many[name], "The Weibull fit", weibull, 1) for name in many]
    cox, fit = best(lambda: CureMixture.from_formula(FORMULA, data).fit())
    spent = best(lambda: fit.evaluate(data, np.array(TIMES)))[0]
    lines.append(_line(f"`evaluate` of a Cox mixture, {n:,} rows", spent, "The Cox fit", cox, 1))
    return lines + [
        _line(f"`{name}`, growth", many[name], f"{n // 10:,} rows", fewer[name], 20) for name in many
    ]


ALL = [score_costs]
