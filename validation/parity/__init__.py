"""Comparisons with R packages and with exact values. Each module lists its `CASES`."""

from validation.parity import (
    flexsurvcure,
    frailty,
    gamma_frailty,
    joint,
    lifetimes,
    penalised,
    scores,
    simulated,
    smcure,
    smcure_aft,
    splines,
    survival,
    trials,
)

MODULES = (
    smcure,
    smcure_aft,
    flexsurvcure,
    splines,
    lifetimes,
    survival,
    trials,
    frailty,
    gamma_frailty,
    joint,
    simulated,
    penalised,
    scores,
)
CASES = [case for module in MODULES for case in module.CASES]
