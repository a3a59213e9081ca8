"""An oversize request is refused by name, before it takes the memory or the time."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sm_cure import limits


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce a cap on memory")
@pytest.mark.slow
def test_oversize_requests_are_refused_under_a_cap():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    script = Path(__file__).with_name("oversize.py")
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    endings = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(expected, found) for expected, found in endings if not found.startswith(expected)] == []
    named = [limit.what for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
    assert [
        what for what in named if not any(found.startswith(f"{what} would") for _, found in endings)
    ] == []
