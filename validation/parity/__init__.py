"""Comparisons with R packages and with exact values. Each module lists its `CASES`."""

from validation.parity import flexsurvcure, frailty, joint, simulated, smcure, survival

CASES = [
    case for module in (smcure, flexsurvcure, survival, frailty, joint, simulated) for case in module.CASES
]
