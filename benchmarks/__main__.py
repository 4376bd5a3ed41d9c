"""Run the benchmarks and print a Markdown table: `python -m benchmarks [group ...]`.

A group is a module `bench_<group>.py` whose `rows()` yields `harness.Row`s.
"""

import argparse
import importlib
import importlib.metadata
import platform
import sys
from pathlib import Path

from additive_core.running.threads import thread_count
from benchmarks.harness import compile_always

GROUPS = [p.stem.removeprefix("bench_") for p in sorted(Path(__file__).parent.glob("bench_*.py"))]
PACKAGES = (
    "numpy scipy numba strawberryfields thewalrus qiskit "
    "exqalibur perceval-quandela piquasso pauli-prop qiskit-aer monoprop"
)


def main():
    parser = argparse.ArgumentParser(description="Time both plugins beside their peers.")
    parser.add_argument("groups", nargs="*", metavar="group", help=f"any of {', '.join(GROUPS)}")
    groups = parser.parse_args().groups or GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()!r}: choose from {', '.join(GROUPS)}")

    compile_always()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES.split())
    print(f"{thread_count()} threads, Python {platform.python_version()}, {versions}\n")
    print("| Workload | Ours | Beside | Goal | Measured | Met |\n|---|---|---|---|---|---|")
    all_agree = True
    for group in groups:
        for row in importlib.import_module(f"benchmarks.bench_{group}").rows():
            verdict = ("yes" if row.met else "no") if row.agrees else "ANSWERS DIFFER"
            cells = row.workload, row.ours, row.peer, row.goal, row.measured, verdict
            print(f"| {' | '.join(cells)} |", flush=True)
            all_agree &= row.agrees
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
