"""Every parity case, and the checks that the suite itself can fail."""

from dataclasses import replace

import numpy as np
import pytest

from validation.parity import CASES
from validation.parity import case as machinery
from validation.parity.case import RCall, Tolerance, judge, misses_as_known, record_file
from validation.report import Unavailable

BY_NAME = {case.name: case for case in CASES}
COX = BY_NAME["coxph_colon"]


@pytest.mark.parametrize("name", BY_NAME)
def test_parity(name, request):
    def note(source, detail):
        request.node.user_properties.append(("parity", (source, name, detail)))

    try:
        outcome = judge(BY_NAME[name], request.config.getoption("--parity", "auto"))
    except Unavailable as reason:
        note("skipped", str(reason))
        pytest.skip(str(reason))
    note(outcome.reference.source, f"{outcome.reference.package} {outcome.reference.version}".strip())
    if BY_NAME[name].known_miss:
        assert misses_as_known(BY_NAME[name], outcome), outcome.faults
        pytest.xfail(f"{outcome.faults[0]} {BY_NAME[name].known_miss}")
    assert outcome.faults == []


def test_each_r_call_has_one_record():
    assert len(BY_NAME) == len(CASES)
    wanted = {record_file(case.name) for case in CASES if isinstance(case.against, RCall)}
    assert set(record_file("any").parent.iterdir()) == wanted


def test_without_the_package_the_record_is_used_or_the_case_is_skipped(monkeypatch):
    monkeypatch.setattr(machinery, "installed", lambda package: False)
    assert judge(COX, "live").reference.source == "recorded"
    with pytest.raises(Unavailable, match="no record"):
        judge(replace(COX, name="never_recorded"), "live")


def test_recorded_mode_never_starts_r(monkeypatch):
    monkeypatch.setattr(machinery, "_session", None)
    outcome = judge(COX, "recorded")
    assert outcome.reference.source == "recorded" and outcome.faults == []


def test_a_stale_record_is_refused():
    with pytest.raises(ValueError, match="another call or other data"):
        judge(replace(COX, against=RCall("survival", "NULL")), "recorded")
    with pytest.raises(ValueError, match="another call or other data"):
        judge(replace(COX, data=lambda: {"d": COX.data()["d"].eval("years = years + 0.01")}), "recorded")


@pytest.mark.parametrize("error", [2e-6, np.nan])
def test_a_wrong_number_is_a_fault(error):
    def read(results):
        found = COX.read(results)
        found["SEs"]["latency_node4"] += error
        return found

    (fault,) = judge(replace(COX, read=read), "recorded").faults
    assert fault.startswith("SEs") and "latency_node4" in fault


def test_tolerance_scales():
    expected = {"absolute": [1, 2], "relative": [0.5, 0.5], "SE": [2, 0.5], "below": [1, 0]}
    for scale, differences in expected.items():
        found = Tolerance(1, scale).differences({"b": 6, "a": 1}, {"a": 2, "b": 4}, {"b": 4, "a": 0.5})
        assert list(found) == differences
