"""Print the calibration of every sampled route: `python -m tests.calibration [--seeds N]`."""

import argparse
import sys

from tests.calibration.experiments import print_checks
from tests.calibration.measure import NAMES, calibrate


def main():
    parser = argparse.ArgumentParser(description="Check the error bars over many seeds.")
    parser.add_argument("--seeds", type=int, default=300)
    seeds, all_passed = parser.parse_args().seeds, True
    columns = "Miss rate | Bound over actual error | Bias (σ) | Second moment over bound"
    print(f"| Case | {columns} |")
    print("|---|---|---|---|---|")
    for name in NAMES:
        row = calibrate(name, seeds)
        moment = "" if row.moment is None else f"{row.moment[0]:.3f} ± {row.moment[1]:.3f}"
        looseness = f"{row.looseness:.1f}" if row.looseness < 1e4 else "no variance"
        label = name if row.passed else f"FAILED: {name}"
        print(
            f"| {label} | {row.misses:.3f} | {looseness} | {row.bias:.1f} | {moment} |", flush=True
        )
        all_passed &= row.passed
    all_passed &= print_checks(max(seeds // 10, 5))  # Each seed is a whole fit.
    return 0 if all_passed else 1


if __name__ == "__main__":
    sys.exit(main())
