"""Too little data, extreme settings and bad arguments."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from ldpstream import (
    BitFlip,
    Exponential,
    Laplace,
    Summary,
    client_health,
    compare,
    estimate_shares,
    goodness_of_fit,
    independence,
)
from tests.inference.cases import SKEWED, draws, every_mechanism, table_mechanism

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def every_result(window, baseline, expected):
    yield independence(window)
    for tolerance in (0, 0.01):
        yield goodness_of_fit(window, expected, tolerance=tolerance)
        yield compare(window, baseline, tolerance=tolerance)


@every_mechanism
@pytest.mark.parametrize("n", [0, 1, 19])
def test_too_few_reports_is_not_a_pass(name, n):
    window, baseline = draws(table_mechanism(name), SKEWED, n, 2)
    for result in every_result(window, baseline, SKEWED):
        assert result.decision == "insufficient_data"
        assert (result.statistic, result.pvalue, result.effect_size) == (None, None, None)
        assert f"too few reports: {n}," in result.reason
        assert (result.shares is None) == (n == 0)
    assert np.isfinite(estimate_shares(window)).all()


def test_each_shortage_has_its_own_reason():
    mechanism = Exponential(1.0, rows=32, columns=32)
    [few], [more] = (draws(mechanism, "uniform", n, 1) for n in (100, 10_000))
    assert "in the baseline" in compare(more, Summary.empty(mechanism)).reason
    assert "expected count" in goodness_of_fit(few, "uniform").reason
    assert "marginals" in independence(more).reason


def test_negative_estimates_are_no_reason_to_refuse():
    windows = draws(Exponential(1.0, rows=10, columns=4), "uniform", 5000, 20)
    assert all(estimate_shares(window).estimate.min() < 0 for window in windows)
    assert all(independence(window).pvalue is not None for window in windows)


def test_a_surge_in_a_category_expected_to_be_empty_is_caught():
    [window] = draws(Exponential(8.0, 3), [0.85, 0.1, 0.05], 1000, 1)
    result = goodness_of_fit(window, [0.9, 0.1, 0], alpha=1e-10)
    assert (result.decision, result.method) == ("reject", "small_counts")
    assert 2 in result.moved


@every_mechanism
@pytest.mark.parametrize("parameter", [0.001, 1.0, 30.0, 100.0])
@pytest.mark.parametrize("n", [25, 10**4, 10**12])
def test_extremes_give_finite_answers(name, parameter, n):
    mechanism, corner = table_mechanism(name, parameter), np.eye(12)[0]
    [baseline] = draws(mechanism, corner, n, 1, 1)
    for shares in (corner, np.eye(12)[5], np.eye(3, 4).ravel() / 3):
        [window] = draws(mechanism, shares, n, 1)
        assert client_health(window).status != "suspect"
        for result in every_result(window, baseline, corner):
            assert np.isfinite([result.shares, result.differences]).all()
            if result.pvalue is None:
                assert result.reason
            else:
                assert 0 <= result.pvalue <= 1
                assert math.isfinite(result.statistic + result.effect_size)
            if n == 10**12 and parameter >= 1 and shares[5]:
                moved = result.test != "independence" or shares[0] > 0
                assert (result.pvalue < 1e-6) == moved


def test_monte_carlo_is_reproducible_and_sets_no_floor_on_alpha():
    [window] = draws(Laplace(4.0, 3), [0.5, 0.3, 0.2], 150, 1)

    def pvalue(**options):
        return goodness_of_fit(window, [0.45, 0.3, 0.25], **options).pvalue

    assert pvalue() == pvalue()
    assert pvalue(rng=1) == pvalue(rng=np.random.default_rng(1)) != pvalue(rng=2)
    assert goodness_of_fit(window, [0, 0, 1], alpha=1e-10).decision == "reject"


def test_results_can_be_pickled():
    for result in every_result(*draws(table_mechanism("bit_flip"), SKEWED, 1000, 2), SKEWED):
        copy = pickle.loads(pickle.dumps(result))
        assert copy == result
        assert copy.effect_size == result.effect_size


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: goodness_of_fit(s, "uniform", alpha=math.nan), "alpha"),
        (lambda s: goodness_of_fit(s, "uniform", tolerance=-0.1), "tolerance"),
        (lambda s: goodness_of_fit(s, [0.5, 0.5, 0.5]), "sum to 1"),
        (lambda s: compare(s, s, tolerance=5), "tolerance"),
        (lambda s: compare(s, Summary.empty(BitFlip(1.0, 3))), "same mechanism"),
        (lambda s: client_health(s, alpha=0), "alpha"),
        (independence, "rows and columns"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(Summary.empty(BitFlip(2.0, 3)))


def test_the_library_imports_nothing_heavy():
    heavy = "{'apache_beam', 'pyarrow', 'scipy.stats'}"
    code = f"import sys, ldpstream; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
