"""What several benchmarks share."""

import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int


def command_cost(*arguments: object) -> Cost:
    """What a whole `ldpstream` command takes, start-up included."""
    command = [sys.executable, "-m", "ldpstream", *map(str, arguments)]
    began = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *command]).split()
    return Cost(time.perf_counter() - began, float(printed[0]), int(printed[1]))


def print_row(cells: Iterable[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_heading(names: Sequence[str]) -> None:
    print_row(names)
    print_row("---" for _ in names)
