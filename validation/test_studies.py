"""The quick version of every study."""

import pytest

from validation import study
from validation.report import Unavailable


@pytest.mark.parametrize("name", study.NAMES)
def test_quick_study(name):
    try:
        section = study.run(name, full=False)
    except Unavailable as reason:
        pytest.skip(str(reason))
    assert section.checks
    assert [check for check in section.checks if not check.met] == []
