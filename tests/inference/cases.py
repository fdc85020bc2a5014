"""Settings and checks that the inference tests share."""

import numpy as np
import pytest
from scipy import stats

from ldpstream.mechanisms import MECHANISMS

every_mechanism = pytest.mark.parametrize("name", MECHANISMS)

SKEWED = np.outer([0.7, 0.2, 0.1], [0.6, 0.25, 0.1, 0.05]).ravel()


def table_mechanism(name, parameter=1.0):
    return MECHANISMS[name](parameter, rows=3, columns=4)


def zipf(d):
    weights = 1 / np.arange(1, d + 1)
    return weights / weights.sum()


def draws(mechanism, shares, n, count, seed=0):
    rng, shares = np.random.default_rng(seed), mechanism.domain.shares(shares)
    return [mechanism.sample_summary(shares, n, rng) for _ in range(count)]


def assert_rate(events, low, high):
    """Seeds are fixed. With new ones, a true rate in range fails at most 2 times in 10,000."""
    events = list(events)
    count, trials = sum(events), len(events)
    assert stats.binom.ppf(1e-4, trials, low) <= count <= stats.binom.isf(1e-4, trials, high)


def rejected(results):
    results = list(results)
    assert all(result.pvalue is not None for result in results)
    return [result.decision == "reject" for result in results]
