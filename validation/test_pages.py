"""The validation pages hold each result once, and the scorecard repeats them faithfully."""

import pytest

from validation import benchmarks, pages, scorecard, study
from validation.parity import CASES, table

PAGE = """Its own text.

<!-- one: from code old -->
| Finding | Measured |
| --- | --- |
| a \\| b | 1 |
<!-- end of one -->

<!-- two: from code old -->
Kept.
<!-- end of two -->
"""


def test_each_section_has_one_place():
    names = [found["name"] for _, found in pages.stored()]
    assert sorted(names) == sorted([*table.SECTIONS, *study.NAMES, *benchmarks.SECTIONS])


def test_each_parity_case_is_in_one_row():
    groups = [table.cases_in(pattern) for rows in table.SECTIONS.values() for pattern in rows]
    assert all(groups)
    assert sorted(case.name for group in groups for case in group) == sorted(case.name for case in CASES)


def test_the_scorecard_has_the_stored_figures():
    assert scorecard.PAGE.read_text(encoding="utf-8") == scorecard.text(), "Run python -m validation."


def test_storing_replaces_one_section(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "FOLDER", tmp_path)
    (page := tmp_path / "topic.md").write_text(PAGE)
    assert pages.figure("one", "a") == "1" and pages.is_stale("one")
    pages.store("one", "New.\n", pages.present_code())
    assert not pages.is_stale("one") and pages.is_stale("two")
    assert page.read_text().startswith("Its own text.") and page.read_text().endswith(
        PAGE[PAGE.index("\n<!-- two") :]
    )
    with pytest.raises(LookupError, match="no table"):
        pages.figure("one", "a")
