"""The O(d) statistics against scipy and against dense matrices."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from ldpstream import Exponential, compare, goodness_of_fit, independence
from ldpstream.inference import closest_product, product
from ldpstream.inference.shares import debias
from ldpstream.mechanisms import MECHANISMS
from tests.inference.cases import SKEWED, draws, every_mechanism, table_mechanism, zipf


def dense_moments(mechanism, shares):
    """A report's mean and covariance, from each mechanism's definition."""
    d, parameter = mechanism.size, mechanism.parameter
    if mechanism.name in ("exponential", "subset"):
        chosen = itertools.combinations(range(d), mechanism.ones or 1)
        outputs = np.array([np.isin(range(d), subset) for subset in chosen], dtype=float)
        odds = np.exp(parameter * outputs)
        chances = odds / odds.sum(axis=0) @ shares
        mean = chances @ outputs
        return mean, outputs.T * chances @ outputs - np.outer(mean, mean)
    if mechanism.payload == "bits":
        flip = 1 / (1 + math.exp(parameter / 2))
        unary = (0.5, 1 / (1 + math.exp(parameter)))
        means = np.where(np.eye(d), *((1 - flip, flip) if mechanism.name == "bit_flip" else unary))
        noise = shares @ (means * (1 - means))
    else:
        means = np.eye(d)
        noise = np.full(d, 1 / parameter if mechanism.name == "gaussian" else 8 / parameter**2)
    mean = shares @ means
    return mean, means.T * shares @ means - np.outer(mean, mean) + np.diag(noise)


def whitener(mechanism, shares):
    contrasts = linalg.helmert(mechanism.size)
    covariance = contrasts @ dense_moments(mechanism, shares)[1] @ contrasts.T
    return np.linalg.solve(np.linalg.cholesky(covariance), contrasts)


def dense_minimum(summary, first, starts):
    mechanism = summary.mechanism
    white, split = whitener(mechanism, first), mechanism.domain.shape[0] - 1

    def residual(free):
        rows, columns = (np.append(part, 1 - part.sum()) for part in np.split(free, [split]))
        fitted = mechanism.mean(np.outer(rows, columns).ravel())
        return white @ (summary.totals / summary.n - fitted)

    return min(2 * summary.n * optimize.least_squares(residual, start).cost for start in starts)


@every_mechanism
@pytest.mark.parametrize("parameter", [0.5, 2.0, 15.0])
@pytest.mark.parametrize("expected", [zipf(7), np.array([0.6, 0.3, 0.1, 0, 0, 0, 0])])
def test_goodness_of_fit_equals_the_dense_form(name, parameter, expected):
    mechanism = MECHANISMS[name](parameter, 7)
    [summary] = draws(mechanism, 0.999 * expected + 0.001 / 7, 100_000, 1)
    residual = summary.totals / summary.n - dense_moments(mechanism, expected)[0]
    dense = summary.n * np.sum((whitener(mechanism, expected) @ residual) ** 2)
    assert goodness_of_fit(summary, expected).statistic == pytest.approx(dense, rel=1e-6)


@every_mechanism
def test_compare_equals_the_dense_form(name):
    mechanism = MECHANISMS[name](1.0, 7)
    [now], [then] = draws(mechanism, zipf(7), 10**6, 1), draws(mechanism, zipf(7), 10**7, 1, 1)
    white = whitener(mechanism, zipf(7))
    dense = np.sum((white @ (now.totals / now.n - then.totals / then.n)) ** 2)
    assert compare(now, then).statistic == pytest.approx(dense / (1e-6 + 1e-7), rel=1e-3)


def test_exponential_is_pearsons_test_of_the_privatised_counts():
    mechanism = Exponential(1.5, 6)
    [now], [then] = draws(mechanism, zipf(6), 5000, 1), draws(mechanism, zipf(6), 9000, 1, 1)
    odds = 1 + math.expm1(1.5) * zipf(6)
    pairs = [
        (goodness_of_fit(now, zipf(6)), stats.chisquare(now.sums, 5000 * odds / odds.sum())),
        (compare(now, then), stats.chi2_contingency([now.sums, then.sums])),
    ]
    for ours, theirs in pairs:
        assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue))


@every_mechanism
@pytest.mark.parametrize("dependence", [0, 0.05, 1])
def test_independence_finds_the_minimum(name, dependence):
    shares = (1 - dependence) * SKEWED + dependence * np.eye(3, 4).ravel() / 3
    mechanism = table_mechanism(name)
    [summary] = draws(mechanism, shares, 50_000, 1)
    first = closest_product(mechanism, debias(summary)).metric.shares
    table = shares.reshape(3, 4)
    assert first == pytest.approx(np.outer(table.sum(1), table.sum(0)).ravel(), abs=0.05)
    reference = dense_minimum(summary, first, np.random.default_rng(0).random((4, 5)) / 2)
    assert independence(summary).statistic == pytest.approx(reference, rel=0.01 * dependence + 1e-4)


def test_a_fit_that_runs_out_of_steps_does_not_overstate(monkeypatch):
    [summary] = draws(table_mechanism("exponential"), SKEWED, 2000, 1)
    finished = independence(summary).statistic
    monkeypatch.setattr(product, "_MOST_STEPS", 2)
    assert 0.9 * finished < independence(summary).statistic < finished
