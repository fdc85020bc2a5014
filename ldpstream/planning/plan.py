"""What a test will be able to see."""

import bisect
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ldpstream.errors import UsageError
from ldpstream.inference import (
    ContrastMetric,
    Result,
    closest_product,
    compare,
    goodness_of_fit,
    independence,
)
from ldpstream.inference.checks import check_alpha, check_tolerance
from ldpstream.mechanisms import Mechanism, Summary
from ldpstream.mechanisms.arrays import Floats
from ldpstream.mechanisms.randomness import Seed
from ldpstream.planning.power import chi_square_power, tolerance_power
from ldpstream.planning.shifts import marginals, room

TESTS = ("gof", "independence", "drift")
MAX_REPORTS = 10**13

_AMPLE_COUNT = 100
_AMPLE_NOISE = 0.1  # the Euclidean length of the noise in a table's shares
_NO_CHANGE = 1e-12
_SHIFT_STEPS = 10**9


@dataclass(frozen=True, eq=False)
class Plan:
    """A test, and the true shares `actual` that it should tell from its null.

    `expected` is the null shares for "gof" and the baseline's shares for "drift", where the
    baseline has `baseline_ratio` times as many reports. For "independence" the null is the
    product of the marginals of `actual`, and `expected` is set to that.

    >>> from ldpstream import BitFlip
    >>> plan = Plan(BitFlip(epsilon=2.0, categories=3), [0.88, 0.08, 0.04], [0.9, 0.07, 0.03])
    >>> round(plan.power(10_000), 2), round(plan.reports_needed(power=0.8), -3)
    (0.56, 17000)
    """

    mechanism: Mechanism
    actual: Any
    expected: Any = "uniform"
    _: KW_ONLY
    test: Literal["gof", "independence", "drift"] = "gof"
    alpha: float = 0.05
    tolerance: float = 0.0
    baseline_ratio: float = 1.0

    def __post_init__(self) -> None:
        if self.test not in TESTS:
            raise UsageError(f"test must be one of {', '.join(TESTS)}, not {self.test!r}")
        check_alpha(self.alpha)
        check_tolerance(self.tolerance)
        if not 0 < self.baseline_ratio < math.inf:
            raise UsageError(f"baseline_ratio must be positive, not {self.baseline_ratio!r}")
        domain = self.mechanism.domain
        actual, expected = domain.shares(self.actual), domain.shares(self.expected)
        if self.test == "independence":
            if self.tolerance:
                raise UsageError("tolerance is for gof and drift, not for independence")
            expected = np.outer(*marginals(domain, actual)).ravel()
        object.__setattr__(self, "actual", actual)
        object.__setattr__(self, "expected", expected)

    @property
    def df(self) -> int:
        """The degrees of freedom of the chi-square statistic."""
        if self.test == "independence":
            return math.prod(length - 1 for length in self.mechanism.domain.shape)
        return self.mechanism.size - 1

    @property
    def shift(self) -> float:
        """The most by which any share differs from the null."""
        return float(np.abs(self.actual - self.expected).max())

    @property
    def most_reports(self) -> int:
        """The most that can be planned for, so that neither sample passes `MAX_REPORTS`."""
        return int(MAX_REPORTS / max(1, self.baseline_ratio))

    def noncentrality(self, n: float = 1) -> float:
        """The noncentral parameter of the chi-square statistic, which ignores any tolerance."""
        return n * self._signal[0]

    def power(self, n: int) -> float:
        """The chance that `n` reports reject the null. It is 0 if they are too few to test."""
        return 0.0 if self._typical(n).pvalue is None else self._normal_power(n)

    def is_rough(self, n: int) -> bool:
        """Whether `power` can be far off, since counts are small or a table's marginals noisy."""
        mechanism = self.mechanism
        if self.test == "independence":
            noise = mechanism.contrast_variances(self.expected).sum() / mechanism.slope**2
            if noise > n * _AMPLE_NOISE**2:
                return True
        least = n * min(1, self.baseline_ratio) * mechanism.entry_variances(self.expected).min()
        return bool(least < _AMPLE_COUNT) or self._typical(n).method == "small_counts"

    def reports_needed(self, power: float = 0.8) -> int | None:
        """The fewest reports that reach `power`, or None if `most_reports` do not."""
        self._check_power(power)
        if self.shift <= self.tolerance + _NO_CHANGE:
            return None
        most = self.most_reports
        n = bisect.bisect_left(range(most + 1), power, lo=1, key=self._normal_power)
        if n <= most and self.power(n) < power:
            n = bisect.bisect_left(range(most + 1), power, lo=n, key=self.power)
        return n if n <= most else None

    def smallest_shift(self, n: int, power: float = 0.8) -> float | None:
        """The smallest `shift` towards `actual`, or past it, that `n` reports see with `power`.

        None if even the largest that shares allow is not seen.
        """
        self._check_power(power)
        if self.shift <= _NO_CHANGE:
            raise UsageError("actual must differ from the null, to say which way shares move")
        if self._typical(n).pvalue is None:
            return None
        direction = (self.actual - self.expected) / self.shift
        direction[np.abs(direction) * self.shift < 1e-15] = 0  # rounding error, not a move
        step = room(self.expected, direction) / _SHIFT_STEPS

        def power_at(steps: int) -> float:
            actual = np.maximum(self.expected + steps * step * direction, 0)
            return replace(self, actual=actual / actual.sum())._normal_power(n)

        steps = bisect.bisect_left(range(_SHIFT_STEPS + 1), power, key=power_at)
        return steps * step if steps <= _SHIFT_STEPS else None

    def simulate(self, n: int, trials: int = 2000, rng: Seed | None = 0) -> float:
        """The share of simulated samples of `n` reports that the real test rejects."""
        if trials < 1:
            raise UsageError(f"trials must be at least 1, not {trials!r}")
        generator = np.random.default_rng(rng)

        def sample(shares: Floats, count: int) -> Summary:
            return self.mechanism.sample_summary(shares, count, generator)

        return sum(self._run(sample, n).decision == "reject" for _ in range(trials)) / trials

    @cached_property
    def _signal(self) -> tuple[float, float]:
        """The noncentrality of one report, and the true variance over the one the test assumes."""
        mechanism, change, scale = self.mechanism, self.actual - self.expected, 1.0
        assumed, true = self.expected, self.actual
        if self.test == "independence":
            change = self.actual - closest_product(mechanism, self.actual).shares
        elif self.test == "drift":
            scale = self.baseline_ratio / (1 + self.baseline_ratio)
            assumed, true = self.actual - scale * change, self.expected + scale * change
        distance = ContrastMetric(mechanism, assumed).squared(change)
        true_distance = ContrastMetric(mechanism, true).squared(change)
        return scale * distance, distance / true_distance if true_distance else 1.0

    def _normal_power(self, n: int) -> float:
        if not self.tolerance:
            return chi_square_power(self.noncentrality(n), self.df, self.alpha, self._signal[1])
        baseline_n = n * self.baseline_ratio if self.test == "drift" else math.inf
        return tolerance_power(
            self.mechanism, self.expected, self.actual, n, baseline_n, self.alpha, self.tolerance
        )

    def _typical(self, n: int) -> Result:
        """The test's result on sums that equal their means."""

        def mean(shares: Floats, count: int) -> Summary:
            sums = count * self.mechanism.scale * self.mechanism.mean(shares)
            return Summary(self.mechanism, count, np.rint(sums).astype(np.int64))

        return self._run(mean, n)

    def _run(self, summarize: Callable[[Floats, int], Summary], n: int) -> Result:
        most = self.most_reports
        if not 0 <= n <= most or n != int(n):
            raise UsageError(f"reports must be a whole number from 0 to {most:.3g}, not {n!r}")
        summary = summarize(self.actual, int(n))
        if self.test == "independence":
            return independence(summary, alpha=self.alpha)
        if self.test == "gof":
            return goodness_of_fit(
                summary, self.expected, alpha=self.alpha, tolerance=self.tolerance
            )
        baseline = summarize(self.expected, round(n * self.baseline_ratio))
        return compare(summary, baseline, alpha=self.alpha, tolerance=self.tolerance)

    def _check_power(self, power: float) -> None:
        if not self.alpha < power < 1:
            raise UsageError(f"power must be between alpha and 1, such as 0.8, not {power!r}")
