import numpy as np
import pytest

from ldpstream import Exponential, OptimizedUnary, compare, goodness_of_fit
from ldpstream.mechanisms import MECHANISMS
from tests.inference.cases import assert_rate, draws, every_mechanism, rejected

EXPECTED = np.array([0.4, 0.25, 0.15, 0.1, 0.06, 0.04])
BOUNDARY = {
    "face": np.array([1, -0.2, -0.2, -0.2, -0.2, -0.2]),
    "edge": np.array([1, 0, 0, 0, 0, -1]),
    "corner": np.array([1, -1, 1, -1, -1, 1]),
}


def both_tests(mechanism, expected, shares, n, count, tolerance=0.01):
    windows, baselines = (
        draws(mechanism, shares, n, count),
        draws(mechanism, expected, 2 * n, count, 1),
    )
    yield rejected(goodness_of_fit(w, expected, tolerance=tolerance) for w in windows)
    yield rejected(
        compare(w, b, tolerance=tolerance) for w, b in zip(windows, baselines, strict=True)
    )


@every_mechanism
@pytest.mark.parametrize("place", BOUNDARY)
def test_the_level_is_alpha_all_over_the_boundary(name, place):
    shares = EXPECTED + 0.01 * BOUNDARY[place]
    for rejections in both_tests(MECHANISMS[name](1.0, 6), EXPECTED, shares, 10**9, 500):
        assert_rate(rejections, 0.05, 0.05)


def test_two_categories_are_one_hypothesis():
    for rejections in both_tests(Exponential(1.0, 2), [0.7, 0.3], [0.71, 0.29], 10**9, 2000):
        assert_rate(rejections, 0.05, 0.05)


@pytest.mark.parametrize("place", BOUNDARY)
@pytest.mark.parametrize("n", [100, 100_000])
def test_the_level_holds_when_noise_blurs_the_boundary(place, n):
    shares = EXPECTED + 0.01 * BOUNDARY[place]
    for rejections in both_tests(Exponential(1.0, 6), EXPECTED, shares, n, 600):
        assert_rate(rejections, 0, 0.05)


def test_the_level_holds_for_rare_categories_under_uneven_noise():
    expected = [0.995, 0.004, 0.001, 0]
    for rejections in both_tests(OptimizedUnary(8.0, 4), expected, expected, 1000, 600, 1e-9):
        assert_rate(rejections, 0, 0.05)


@every_mechanism
@pytest.mark.parametrize(("shift", "loud"), [(0.009, False), (0.0115, True)])
def test_a_billion_reports_resolve_the_boundary(name, shift, loud):
    mechanism = MECHANISMS[name](1.0, 6)
    [window] = draws(mechanism, EXPECTED + shift * BOUNDARY["face"], 10**9, 1)
    [baseline] = draws(mechanism, EXPECTED, 10**9, 1, 1)
    assert goodness_of_fit(window, EXPECTED).decision == "reject"
    for result in (
        goodness_of_fit(window, EXPECTED, tolerance=0.01, alpha=1e-10),
        compare(window, baseline, tolerance=0.01, alpha=1e-10),
    ):
        assert result.decision == ("reject" if loud else "fail_to_reject")
        assert result.moved == ((0,) if loud else ())


def test_a_tolerance_that_no_shares_can_pass_never_rejects():
    [window] = draws(Exponential(1.0, 2), [1, 0], 1000, 1)
    assert goodness_of_fit(window, "uniform", tolerance=0.6).pvalue == 1
