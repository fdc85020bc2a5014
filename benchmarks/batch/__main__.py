"""`python -m benchmarks.batch [WORD ...]` runs the cases with one of the words in their name.

It needs 4 GB of temporary space.
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.batch.cases import CASES, LARGE, SMALL, Case
from benchmarks.batch.peers import block_reading_seconds, stock_beam_seconds
from benchmarks.measure import Cost, command_cost, print_heading, print_row
from ldpstream.store import OutputFolder

SAMPLE = 400_000
MOST_BYTES = 1_000_000_000


def measure(case: Case, folder: Path) -> tuple[Cost, bool]:
    """Print a case's row, and return its cost and whether it met its targets."""
    (folder / "monitors.toml").write_text(case.monitors)
    case.write(folder / "reports", case.reports, case.files)
    case.write(folder / "sample", SAMPLE, max(1, case.files * SAMPLE // case.reports))
    os.sync()
    blocks = case.reports / block_reading_seconds(folder / "reports")
    stock = SAMPLE / stock_beam_seconds(case, folder / "sample", SAMPLE)
    cost = command_cost(
        "run", folder / "monitors.toml", "--input", folder / "reports", "--output", folder / "out"
    )
    counted = sum(pane.summary.n for pane in OutputFolder(folder / "out").panes())
    if counted != case.reports:
        raise RuntimeError(f"{counted:,} of {case.reports:,} reports were counted")
    ours = case.reports / cost.seconds
    print_row(
        [
            case.name,
            f"{case.millions:g}",
            f"{cost.seconds:.1f}",
            f"{cost.cpu_seconds / cost.seconds:.1f}",
            f"{cost.peak_bytes / 1e6:.0f}",
            f"{ours / 1e6:.1f}",
            f"{blocks / 1e6:.1f}",
            f"{stock / 1e6:.3f}",
            f"{ours / stock:.0f}",
        ]
    )
    return cost, ours / stock >= case.least_ratio and cost.peak_bytes < MOST_BYTES


def main(words: list[str]) -> int:
    logging.disable(logging.WARNING)
    rates = ["run, M/s", "blocks only, M/s", "stock Beam, M/s", "times stock"]
    print_heading(["case", "million reports", "seconds", "cores", "peak MB", *rates])
    costs, missed = {}, []
    for case in CASES:
        if not words or any(word in case.name for word in words):
            with tempfile.TemporaryDirectory() as folder:
                costs[case], met = measure(case, Path(folder))
            missed += [] if met else [case.name]
    if SMALL in costs and LARGE in costs:
        longer = costs[LARGE].seconds / costs[SMALL].seconds
        larger = costs[LARGE].peak_bytes / costs[SMALL].peak_bytes
        print(f"\nTen times the reports: {longer:.1f} times the time, {larger:.2f} the memory.")
        missed += [] if longer <= 11 and larger <= 1.2 else ["scaling"]
    if missed:
        print(f"Missed: {', '.join(missed)}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
