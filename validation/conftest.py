"""The --parity option, and the lines that say what each case was compared with."""

from collections import Counter

from validation.parity.case import MODES


def pytest_addoption(parser):
    meanings = "; ".join(f"{mode}: {meaning}" for mode, meaning in MODES.items())
    parser.addoption("--parity", choices=list(MODES), default="auto", help=meanings)


def pytest_terminal_summary(terminalreporter):
    reports = [
        report
        for kind in ("passed", "failed", "xfailed", "skipped")
        for report in terminalreporter.stats.get(kind, [])
    ]
    lines = sorted(
        dict(r.user_properties)["parity"]
        for r in reports
        if "parity" in dict(getattr(r, "user_properties", []))
    )
    if lines:
        terminalreporter.section("parity")
        for source, name, detail in lines:
            terminalreporter.line(f"{source:9}{name}: {detail}")
        counts = Counter(source for source, _, _ in lines)
        terminalreporter.line(", ".join(f"{number} {source}" for source, number in counts.items()))
