"""Time sm_cure beside its peers. Full runs are stored in docs/validation/speed.md."""

import argparse

from validation import benchmarks

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m validation.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"print only these, of: {', '.join(benchmarks.BENCHMARKS)}")
    parser.add_argument("--small", action="store_true", help="try the harness at small sizes; stores nothing")
    parser.add_argument("--store", choices=list(benchmarks.SECTIONS), help="run and store only this section")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in benchmarks.BENCHMARKS]:
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    if arguments.names or arguments.small:
        sections = [benchmarks.run(arguments.names or benchmarks.BENCHMARKS, arguments.small)]
    else:
        sections = map(benchmarks.store, [arguments.store] if arguments.store else benchmarks.SECTIONS)
    for section in sections:
        print(section.markdown(), section.misses(), sep="\n")
