"""How each kind of monitor adds windows up without breaking its null.

A window's evidence is a vector whose first entry is a number of reports. The vectors of disjoint
windows add, and any such sum has a valid p-value.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import gammaincc

from ldpstream.config.model import Monitor
from ldpstream.inference import compare, goodness_of_fit, independence
from ldpstream.mechanisms import Mechanism, Summary
from ldpstream.monitoring.pools import Vector
from ldpstream.monitoring.windows import Window, lag_of


def surprise(pvalue: float) -> float:
    """Minus the logarithm of a p-value, finite even when that has underflowed."""
    return -math.log(max(pvalue, 1e-300))


def as_vector(summary: Summary) -> Vector:
    """n, then the sums."""
    return np.concatenate(([summary.n], summary.sums), dtype=np.float64)


def as_summary(mechanism: Mechanism, vector: Vector) -> Summary:
    """The inverse of `as_vector`."""
    return Summary(mechanism, int(vector[0]), vector[1:].astype(np.int64))


class Evidence(ABC):
    """A way to pool a monitor's windows. `level` is what the p-value will be compared with."""

    def __init__(self, monitor: Monitor, mechanism: Mechanism) -> None:
        self.monitor = monitor
        self.mechanism = mechanism

    def measure(self, window: Window, level: float) -> Vector | None:
        """What a window adds, if anything."""
        return as_vector(window.summary)

    @abstractmethod
    def pvalue(self, pool: Vector, earlier: Vector, window: Window, level: float) -> float | None:
        """Of a pool that ends with `window`. `earlier` is the evidence from before the pool."""

    def _compare(self, pool: Vector, baseline: Summary, level: float) -> float | None:
        summary = as_summary(self.mechanism, pool)
        return compare(summary, baseline, alpha=level, tolerance=self.monitor.tolerance).pvalue


class Fit(Evidence):
    """Reports simply add: a mixture of windows within the tolerance is within it too."""

    def pvalue(self, pool: Vector, earlier: Vector, window: Window, level: float) -> float | None:
        assert self.monitor.expected is not None
        return goodness_of_fit(
            as_summary(self.mechanism, pool),
            self.monitor.expected,
            alpha=level,
            tolerance=self.monitor.tolerance,
            rng=window.seed,
        ).pvalue


class Dependence(Evidence):
    """Fisher's combination of each window's own p-value.

    Adding the reports would be wrong: independent tables with different marginals add up to a
    dependent one (Simpson's paradox).
    """

    def measure(self, window: Window, level: float) -> Vector | None:
        pvalue = independence(window.summary, alpha=level).pvalue
        return None if pvalue is None else np.array([window.summary.n, 1, surprise(pvalue)])

    def pvalue(self, pool: Vector, earlier: Vector, window: Window, level: float) -> float | None:
        _, windows, total = pool
        return float(gammaincc(windows, total))


class AgainstReference(Evidence):
    """Pooled reports against the stored period, which none of them is part of."""

    def measure(self, window: Window, level: float) -> Vector | None:
        return None if window.baseline is None else as_vector(window.summary)

    def pvalue(self, pool: Vector, earlier: Vector, window: Window, level: float) -> float | None:
        assert window.baseline is not None
        return self._compare(pool, window.baseline, level)


class AgainstEarlier(Evidence):
    """Pooled reports against all that is remembered from before them.

    Differences between neighbours would not do, since they cancel when added.
    """

    def pvalue(self, pool: Vector, earlier: Vector, window: Window, level: float) -> float | None:
        if not earlier[0]:
            return None
        return self._compare(pool, as_summary(self.mechanism, earlier), level)


class AgainstLag(Evidence):
    """Each window paired with its own baseline, the larger scaled down to the smaller's size.

    Both pooled sides then mix the hours of the day in the same proportions, so a busier night is
    not mistaken for a shift. Scaling down only shrinks the variance below what the test allows.
    """

    def measure(self, window: Window, level: float) -> Vector | None:
        if window.baseline is None:
            return None
        n = min(window.summary.n, window.baseline.n)
        sides = (side.sums * (n / side.n) for side in (window.summary, window.baseline))
        return np.concatenate(([n], *sides))

    def pvalue(self, pool: Vector, earlier: Vector, window: Window, level: float) -> float | None:
        n, size = int(pool[0]), self.mechanism.size
        current = Summary(self.mechanism, n, _whole(pool[1 : size + 1]))
        baseline = Summary(self.mechanism, n, _whole(pool[size + 1 :]))
        return compare(current, baseline, alpha=level, tolerance=self.monitor.tolerance).pvalue


def evidence_for(monitor: Monitor, mechanism: Mechanism) -> Evidence:
    """The way of pooling that suits a monitor."""
    if monitor.test == "gof":
        return Fit(monitor, mechanism)
    if monitor.test == "independence":
        return Dependence(monitor, mechanism)
    if lag_of(monitor) == monitor.window:
        return AgainstEarlier(monitor, mechanism)
    return (AgainstLag if lag_of(monitor) else AgainstReference)(monitor, mechanism)


def _whole(sums: Vector) -> np.ndarray:
    """The nearest integers that have the same total.

    >>> _whole(np.array([0.4, 1.35, 2.25]))
    array([1, 1, 2])
    """
    whole = np.floor(sums)
    fractions = sums - whole
    whole[np.argsort(-fractions, kind="stable")[: round(fractions.sum())]] += 1
    return whole.astype(np.int64)
