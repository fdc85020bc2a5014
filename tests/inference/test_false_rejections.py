"""A quick version of benchmarks/calibration.py, and exact tails where they can be summed."""

import itertools

import numpy as np
import pytest
from scipy import stats

from ldpstream import (
    BitFlip,
    Exponential,
    Gaussian,
    Laplace,
    OptimizedUnary,
    Summary,
    compare,
    goodness_of_fit,
    independence,
)
from tests.inference.cases import (
    SKEWED,
    assert_rate,
    draws,
    every_mechanism,
    rejected,
    table_mechanism,
)


def assert_calibrated(windows, shares):
    for results in (
        [goodness_of_fit(window, shares) for window in windows],
        [independence(window) for window in windows],
        [compare(now, then) for then, now in itertools.pairwise(windows)],
    ):
        assert_rate(rejected(results), 0.05, 0.05)
        assert stats.kstest([result.pvalue for result in results], "uniform").pvalue > 1e-4


@every_mechanism
@pytest.mark.parametrize("shares", [np.full(12, 1 / 12), SKEWED], ids=["uniform", "skewed"])
def test_pvalues_are_uniform_under_the_null(name, shares):
    assert_calibrated(draws(table_mechanism(name), shares, 100_000, 600), shares)


@every_mechanism
def test_pvalues_are_uniform_for_real_reports(name):
    mechanism, rng = table_mechanism(name, 3.0), np.random.default_rng(0)
    reports = mechanism.randomize(rng.choice(12, 200 * 1000, p=SKEWED), rng=rng)
    assert_calibrated([mechanism.summarize(part) for part in np.split(reports, 200)], SKEWED)


@every_mechanism
def test_compare_allows_for_a_small_baseline(name):
    mechanism = table_mechanism(name)
    pairs = draws(mechanism, SKEWED, 50_000, 400), draws(mechanism, SKEWED, 2000, 400, 1)
    assert_rate(rejected(map(compare, *pairs)), 0.05, 0.05)


def test_compare_allows_for_noisy_weights():
    windows = draws(Gaussian(30.0, 12), np.full(12, 1 / 12), 20, 3000)
    assert_rate(rejected(map(compare, windows[1:], windows)), 0.02, 0.055)


def test_independence_with_rare_cells_and_uneven_noise():
    shares = np.outer([0.99, 0.01], [0.9, 0.09, 0.01]).ravel()
    windows = draws(OptimizedUnary(8.0, rows=2, columns=3), shares, 5000, 600)
    assert_rate(rejected(map(independence, windows)), 0.01, 0.055)


def test_one_stray_report_is_no_proof_of_dependence():
    summary = Summary(OptimizedUnary(30.0, rows=2, columns=3), 50, [1, 0, 32, 1, 0, 0])
    assert independence(summary).pvalue > 1e-3


def test_monte_carlo_pvalues_are_uniform():
    shares = [0.7, 0.2, 0.1]
    results = [goodness_of_fit(w, shares) for w in draws(Laplace(4.0, 3), shares, 20, 800)]
    assert {result.method for result in results} == {"monte_carlo"}
    assert_rate(rejected(results), 0.05, 0.05)
    assert stats.kstest([result.pvalue for result in results], "uniform").pvalue > 1e-4


def multinomial_outcomes(mechanism, shares, n):
    heads = np.array(list(itertools.product(range(n + 1), repeat=mechanism.size - 1)))
    heads = heads[heads.sum(axis=1) <= n]
    sums = np.column_stack([heads, n - heads.sum(axis=1)])
    return sums, stats.multinomial.pmf(sums, n, mechanism.mean(shares))


def two_bit_outcomes(mechanism, shares, n):
    counts = np.arange(n + 1)
    bit = np.array(
        [
            np.convolve(
                stats.binom.pmf(counts[: true + 1], true, mechanism.offset + mechanism.slope),
                stats.binom.pmf(counts[: n - true + 1], n - true, mechanism.offset),
            )
            for true in counts
        ]
    )
    chances = bit.T * stats.binom.pmf(counts, n, shares[0]) @ bit[::-1]
    return np.array(list(itertools.product(counts, counts))), chances.ravel()


@pytest.mark.parametrize("alpha", [0.05, 1e-4, 1e-8])
@pytest.mark.parametrize(
    ("mechanism", "shares", "n"),
    [
        (Exponential(1.0, 2), [0.5, 0.5], 50),
        (Exponential(1.0, 2), [0.9, 0.1], 2000),
        (Exponential(8.0, 2), [1.0, 0.0], 1000),
        (Exponential(8.0, 2), [0.99, 0.01], 300),
        (Exponential(4.0, 3), [0.9, 0.1, 0.0], 60),
        (BitFlip(8.0, 2), [1.0, 0.0], 50),
        (BitFlip(1.0, 2), [0.5, 0.5], 40),
        (OptimizedUnary(8.0, 2), [0.95, 0.05], 50),
    ],
)
def test_the_exact_rate_with_small_counts(mechanism, shares, n, alpha):
    outcomes = multinomial_outcomes if mechanism.payload == "category" else two_bit_outcomes
    sums, chances = outcomes(mechanism, shares, n)
    likely = chances > alpha * 1e-6  # the rest count as rejections
    results = (goodness_of_fit(Summary(mechanism, n, s), shares, alpha=alpha) for s in sums[likely])
    rejections = rejected(results)
    assert any(rejections)
    assert chances[likely] @ rejections + chances[~likely].sum() <= 1.2 * alpha
