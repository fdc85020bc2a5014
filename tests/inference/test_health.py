import numpy as np
import pytest

from ldpstream import (
    BitFlip,
    Exponential,
    Gaussian,
    Laplace,
    OptimizedUnary,
    Summary,
    client_health,
)
from ldpstream.mechanisms import MECHANISMS
from tests.inference.cases import assert_rate, draws, every_mechanism, zipf

ONE_CATEGORY = np.eye(8)[0]


def fleet(declared, parameter, shares, n=100_000):
    """Reports randomized with another parameter than the declared one."""
    [actual] = draws(type(declared)(parameter, declared.size), shares, n, 1)
    return Summary(declared, n, actual.sums)


@every_mechanism
@pytest.mark.parametrize("shares", [zipf(8), ONE_CATEGORY], ids=["zipf", "extreme"])
@pytest.mark.parametrize(("parameter", "n"), [(2.0, 10**9), (8.0, 50)])
def test_honest_clients_are_not_suspect_whatever_the_shares(name, shares, parameter, n):
    windows = draws(MECHANISMS[name](parameter, 8), shares, n, 400)
    assert_rate((client_health(w, alpha=0.05).status == "suspect" for w in windows), 0, 0.05)


@pytest.mark.parametrize("name", ["bit_flip", "optimized_unary"])
@pytest.mark.parametrize("parameter", [1.8, 2.2])
def test_the_total_shows_a_wrong_epsilon(name, parameter):
    declared = MECHANISMS[name](2.0, 8)
    health = client_health(fleet(declared, parameter, zipf(8)))
    assert health.status == "suspect"
    assert "add up to" in health.reason
    assert client_health(fleet(declared, 2.0, zipf(8))).status == "ok"


@pytest.mark.parametrize("name", ["bit_flip", "optimized_unary", "gaussian", "laplace"])
def test_the_total_shows_all_ones_spam(name):
    mechanism = MECHANISMS[name](2.0, 8)
    [honest] = draws(mechanism, zipf(8), 100_000, 1)
    assert client_health(honest + mechanism.summarize(np.ones((2000, 8)))).status == "suspect"


@every_mechanism
def test_an_impossible_share_is_named(name):
    mechanism = MECHANISMS[name](1.0, list("abcdefgh"))
    totals = mechanism.mean([-0.1, 0.5, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]) * 10**6
    summary = Summary(mechanism, 10**6, np.rint(totals * mechanism.scale).astype(int))
    assert "the share of 'a' comes out as -0.1" in client_health(summary).reason


def test_exponential_shows_too_little_noise_only_through_a_rare_category():
    declared = Exponential(2.0, 8)
    assert client_health(fleet(declared, 3.0, ONE_CATEGORY)).status == "suspect"
    assert client_health(fleet(declared, 1.0, ONE_CATEGORY)).status == "unobservable"
    assert client_health(fleet(declared, 3.0, "uniform")).status == "unobservable"


@pytest.mark.parametrize("declared", [BitFlip(2.0, 2), Laplace(2.0, 8), Gaussian(2.0, 8)])
def test_a_blind_spot_is_not_called_ok(declared):
    health = client_health(fleet(declared, 1.0, "uniform"))
    assert health.status == "unobservable"
    assert f"a wrong {declared.parameter_name}" in health.reason


def test_two_bits_still_show_spam_and_optimized_unary_its_epsilon():
    assert client_health(BitFlip(2.0, 2).summarize(np.ones((100, 2)))).status == "suspect"
    assert client_health(fleet(OptimizedUnary(2.0, 2), 2.0, "uniform")).status == "ok"
    assert client_health(fleet(OptimizedUnary(2.0, 2), 1.0, "uniform")).status == "suspect"


def test_too_few_reports():
    assert client_health(Summary.empty(BitFlip(2.0, 8))).status == "insufficient_data"
