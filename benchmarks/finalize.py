"""The cost of deciding one window: the test, its intervals, what moved and the effect size."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.calibration import build, null_shares, table
from ldpstream import Result, Summary, compare, goodness_of_fit, independence
from ldpstream.inference import ContrastMetric
from ldpstream.mechanisms import MECHANISMS

N = 1_000_000_000
WINDOWS = 15
# test, shape, bound in milliseconds
CASES = (
    ("gof", (40,), None),
    ("compare", (40,), None),
    ("gof", (65_536,), 5),
    ("gof from a list", (65_536,), 5),
    ("independence", (32, 32), 50),
)


def milliseconds(work: Callable[[Summary], object], windows: list[Summary]) -> float:
    """The median CPU time over the windows."""
    times = []
    for window in windows:
        start = time.process_time()
        work(window)
        times.append(time.process_time() - start)
    return 1000 * statistics.median(times)


def finalize(test: Callable[[Summary], Result], window: Summary) -> tuple[object, ...]:
    result = test(window)
    if result.pvalue is None:
        raise RuntimeError(f"nothing was tested: {result.reason}")
    return result.differences, result.moved, result.effect_size


def each_mechanism(test: str, shape: tuple[int, ...]) -> Iterator[float]:
    rng, shares = np.random.default_rng(0), null_shares("Zipf", shape)
    for name in MECHANISMS:
        mechanism = build(name, 2.0, shape)
        baseline, *windows = (mechanism.sample_summary(shares, N, rng) for _ in range(WINDOWS + 1))
        tests: dict[str, Callable[[Summary], Result]] = {
            "gof": partial(goodness_of_fit, expected=shares),
            "gof from a list": partial(goodness_of_fit, expected=shares.tolist()),
            "compare": partial(compare, baseline=baseline),
            "independence": independence,
        }
        yield milliseconds(partial(finalize, tests[test]), windows)


def dense_speedup(d: int) -> float:
    """The statistic alone, against one solve with its d by d covariance."""
    mechanism, shares = build("bit_flip", 2.0, (d,)), null_shares("Zipf", (d,))
    windows = [mechanism.sample_summary(shares, N, seed) for seed in range(WINDOWS)]
    covariance = np.diag(mechanism.contrast_variances(shares))
    covariance -= mechanism.slope**2 * np.outer(shares, shares)
    dense = milliseconds(lambda w: np.linalg.solve(covariance, w.totals), windows)
    ours = milliseconds(lambda w: ContrastMetric(mechanism, shares).squared(w.totals), windows)
    return dense / ours


def main() -> int:
    rows, missed = [], False
    for test, shape, bound in CASES:
        slowest = max(each_mechanism(test, shape))
        missed |= bound is not None and slowest > bound
        size = "x".join(f"{side:,}" for side in shape)
        rows.append([test, size, f"{slowest:.3f}", str(bound or "")])
    print(table(["test", "domain", "CPU ms, slowest mechanism", "bound"], rows))
    print(
        f"\nAt d = 1,024 the statistic is {dense_speedup(1024):.0f} times as fast as a dense solve."
    )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
