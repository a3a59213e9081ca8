"""Record R's results again: `python -m validation.parity [NAME ...]`, by default for every case."""

from __future__ import annotations

import argparse
import json

from validation.parity import CASES
from validation.parity.case import RCall, record_file
from validation.report import Unavailable


def main() -> int:
    cases = {case.name: case for case in CASES if isinstance(case.against, RCall)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in cases]:
        parser.error(f"no case with an R call is named {', '.join(unknown)}")
    missed = 0
    for name in names or cases:
        try:
            record = cases[name].against.live(cases[name].data())
        except (ImportError, ValueError, Unavailable) as reason:
            missed += 1
            print(f"{name}: not recorded. {reason}")
            continue
        lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in record.items())
        record_file(name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        print(f"{name}: recorded with {record['package']} {record['version']}", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
