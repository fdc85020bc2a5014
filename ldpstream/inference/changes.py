"""How far each share is from what the null hypothesis expects."""

import math
from typing import NamedTuple

import numpy as np

from ldpstream.inference.shares import (
    Intervals,
    clip_to_unit,
    estimate_shares,
    interval_reach,
    nearest_shares,
    share_variance,
)
from ldpstream.mechanisms import Summary
from ldpstream.mechanisms.arrays import dot


class Changes(NamedTuple):
    shares: Intervals
    expected: np.ndarray
    differences: Intervals
    noise: float  # what noise adds, on average, to the sum of squared differences

    def effect_size(self) -> float:
        estimate = self.differences.estimate
        return math.sqrt(max(dot(estimate, estimate) - self.noise, 0))

    def moved(self, tolerance: float) -> tuple[int, ...]:
        """The shares behind a rejection: those whose whole interval is beyond the tolerance."""
        estimate, low, high = self.differences
        size = np.abs(estimate)
        clear = np.flatnonzero((low > tolerance) | (high < -tolerance))
        if tolerance and not clear.size:  # The test is sharper than the intervals: name its worst.
            margin = np.where(estimate > 0, estimate - low, high - estimate)
            return (int(((size - tolerance) / margin).argmax()),)
        return tuple(clear[np.argsort(-size[clear], kind="stable")].tolist())


def from_expected(summary: Summary, expected: np.ndarray, alpha: float) -> Changes:
    shares = estimate_shares(summary, alpha=alpha)
    differences = Intervals(
        shares.estimate - expected, shares.low - expected, shares.high - expected
    )
    return Changes(shares, expected, differences, _noise(summary, shares))


def from_baseline(summary: Summary, baseline: Summary, alpha: float) -> Changes:
    """Newcombe's intervals for a difference: the two samples' margins add in squares."""
    now, then = estimate_shares(summary, alpha=alpha), estimate_shares(baseline, alpha=alpha)
    change = now.estimate - then.estimate
    down = np.hypot(now.estimate - now.low, then.high - then.estimate)
    up = np.hypot(now.high - now.estimate, then.estimate - then.low)
    noise = _noise(summary, now) + _noise(baseline, then)
    return Changes(now, then.estimate, Intervals(change, change - down, change + up), noise)


def from_marginals(summary: Summary, alpha: float) -> Changes:
    """Each cell less the product of its marginals, with intervals by the delta method."""
    shares = estimate_shares(summary, alpha=alpha)
    table = shares.estimate.reshape(summary.mechanism.domain.shape)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)).ravel()
    change = shares.estimate - expected
    first, second = _interaction_variances(summary, nearest_shares(shares.estimate))
    z, margin = interval_reach(summary.mechanism, summary.n, alpha)
    # A product of two normal errors reaches z^2 / 2 about as often as one error reaches z.
    half = z * np.sqrt(first + second * (z * z / 4)) + margin
    differences = Intervals(change, change - half, change + half)
    return Changes(shares, expected, differences, float(first.sum() + second.sum()))


def _noise(summary: Summary, shares: Intervals) -> float:
    variances = share_variance(summary.mechanism)(clip_to_unit(shares.estimate))
    return float(variances.sum()) / summary.n


def _interaction_variances(summary: Summary, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance of p[i, j] - a[i] b[j] for every cell, where a and b are the marginals.

    It comes in two parts: from the gradient, and from the product of the marginals' errors.
    Up to a constant the gradient is g[k, l] = ([k = i] - a[i]) ([l = j] - b[j]).
    """
    mechanism = summary.mechanism
    rows, columns = mechanism.domain.shape
    table = shares.reshape(rows, columns)
    spread = mechanism.contrast_variances(shares).reshape(rows, columns) / mechanism.slope**2
    a, b = table.sum(axis=1, keepdims=True), table.sum(axis=0, keepdims=True)

    def weighted_sum(values: np.ndarray, power: int) -> np.ndarray:
        """The sum over k and l of values[k, l] g[k, l]^power."""
        other_row, other_column = (-a) ** power, (-b) ** power
        own_row, own_column = (1 - a) ** power - other_row, (1 - b) ** power - other_column
        across = own_column * values + other_column * values.sum(axis=1, keepdims=True)
        return own_row * across + other_row * (
            own_column * values.sum(axis=0) + other_column * values.sum()
        )

    mean = (1 - rows * a) * (1 - columns * b) / mechanism.size
    first_order = (
        weighted_sum(spread, 2)
        - 2 * mean * weighted_sum(spread, 1)
        + mean**2 * spread.sum()
        - (weighted_sum(table, 1) - mean) ** 2
    )
    second_order = np.outer(spread.sum(axis=1), spread.sum(axis=0)) / summary.n
    return np.maximum(first_order, 0).ravel() / summary.n, second_order.ravel() / summary.n
