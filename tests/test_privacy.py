import math

import numpy as np
import pytest
from scipy import stats

from ldpstream import privacy


def exact_gaussian_delta(rho, epsilon):
    """Balle and Wang's formula, for noise of variance 1 / rho on vectors sqrt(2) apart."""
    mu = math.sqrt(2 * rho)
    other = math.exp(epsilon + stats.norm.logcdf(-mu / 2 - epsilon / mu))
    return stats.norm.cdf(mu / 2 - epsilon / mu) - other


@pytest.mark.parametrize("rho", [0.001, 0.125, 0.5, 8, 100])
@pytest.mark.parametrize("delta", [1e-12, 1e-6, 0.01])
def test_epsilon_is_safe_for_the_gaussian_and_not_far_too_large(rho, delta):
    epsilon = privacy.epsilon_from_rho(rho, delta)
    assert exact_gaussian_delta(rho, epsilon) <= delta
    if delta <= 1e-6:
        assert exact_gaussian_delta(rho, 0.6 * epsilon) > delta


def test_the_bound_printed_in_the_paper_is_unsafe():
    printed = 0.5 + math.sqrt(2 * 0.5 * math.log(2 / 1e-6))
    assert exact_gaussian_delta(0.5, printed) > 1e-5
    assert privacy.delta_from_rho(0.5, printed) > exact_gaussian_delta(0.5, printed)


@pytest.mark.parametrize("epsilon", [0.01, 1, 30])
@pytest.mark.parametrize("delta", [1e-12, 0.1])
def test_conversions_invert_each_other(epsilon, delta):
    rho = privacy.rho_from_epsilon_delta(epsilon, delta)
    assert privacy.epsilon_from_rho(rho, delta) == pytest.approx(epsilon, rel=1e-12)
    assert privacy.delta_from_rho(rho, epsilon) == pytest.approx(delta, rel=1e-9, abs=0)


def test_delta_stays_between_zero_and_one():
    assert privacy.delta_from_rho(2, epsilon=1) == 1
    assert privacy.delta_from_rho(0.001, epsilon=100) > 0


@pytest.mark.parametrize("epsilon", [0.1, 1, 4])
def test_rho_bounds_the_renyi_divergence_of_randomized_response(epsilon):
    p = np.array([math.exp(epsilon), 1]) / (math.exp(epsilon) + 1)
    for order in (1.01, 2, 20):
        divergence = math.log((p**order * p[::-1] ** (1 - order)).sum()) / (order - 1)
        assert divergence <= order * privacy.rho_from_epsilon(epsilon)


@pytest.mark.parametrize("bad", [0, -1, math.nan, math.inf, True, "1", None])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match="epsilon"):
        privacy.rho_from_epsilon(bad)
    with pytest.raises(ValueError, match="rho"):
        privacy.epsilon_from_rho(bad, 1e-6)
    with pytest.raises(ValueError, match="delta"):
        privacy.rho_from_epsilon_delta(1, bad)


def test_delta_must_be_below_one():
    with pytest.raises(ValueError, match="below 1"):
        privacy.epsilon_from_rho(1, 1.0)
