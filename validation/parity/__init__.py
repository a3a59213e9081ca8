"""Comparisons with R packages and with exact values. Each module lists its `CASES`."""

from validation.parity import (
    flexsurvcure,
    frailty,
    gamma_frailty,
    joint,
    scores,
    simulated,
    smcure,
    survival,
    trials,
)

CASES = [
    case
    for module in (smcure, flexsurvcure, survival, trials, frailty, gamma_frailty, joint, simulated, scores)
    for case in module.CASES
]
