import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ldpstream.errors import UsageError
from ldpstream.mechanisms import MECHANISMS, BitFlip, Domain, Exponential, Gaussian, Subset
from ldpstream.planning import Plan, rank_mechanisms, shifted_shares

USUAL = [0.9, 0.06, 0.03, 0.01]
WORSE = [0.88, 0.06, 0.03, 0.03]
TABLE = np.outer([0.7, 0.3], [0.6, 0.3, 0.1]) + 0.01 * np.outer([1, -1], [1, 0, -1])


def alternating(d, step):
    return 1 / d + step * (-1.0) ** np.arange(d)


def plan_for(cls, test, **settings):
    if test == "independence":
        return Plan(cls(2.0, rows=2, columns=3), TABLE, test=test, **settings)
    return Plan(cls(2.0, 4), WORSE, USUAL, test=test, **settings)


def assert_predicts(plan, power):
    # The standard error of 2,500 trials is at most 1 point.
    assert plan.simulate(plan.reports_needed(power), 2500) == pytest.approx(power, abs=0.03)


@pytest.mark.parametrize("cls", MECHANISMS.values())
@pytest.mark.parametrize("test", ["gof", "independence", "drift"])
def test_predicted_power_is_within_three_points_of_simulated(cls, test):
    assert_predicts(plan_for(cls, test), 0.8)


@pytest.mark.parametrize(
    ("plan", "power"),
    [
        (plan_for(BitFlip, "gof", alpha=1e-6), 0.3),
        (plan_for(BitFlip, "drift", baseline_ratio=0.2), 0.7),
        (plan_for(BitFlip, "gof", tolerance=0.01), 0.8),
        (plan_for(Gaussian, "drift", tolerance=0.01, alpha=1e-4, baseline_ratio=3), 0.8),
        (Plan(Exponential(1.0, 4), alternating(4, 0.02), tolerance=0.01), 0.8),
        (Plan(BitFlip(1.0, 100), alternating(100, 0.004), tolerance=0.001), 0.7),
        (Plan(Exponential(6.0, 4), [0.89, 0.06, 0.03, 0.02], USUAL), 0.9),
    ],
    ids=["far tail", "unequal", "tolerance", "drift tolerance", "all move", "many move", "rare"],
)
def test_predicted_power_holds_for_other_settings(plan, power):
    assert_predicts(plan, power)


@pytest.mark.parametrize(("epsilon", "d"), [(1, 4), (4, 40)])
def test_noncentrality_equals_the_closed_forms_for_a_uniform_null(epsilon, d):
    e, root = math.exp(epsilon), math.exp(epsilon / 2)
    slope = (root - 1) / (root + 1)
    coefficients = {
        Exponential(epsilon, d): d * ((e - 1) / (e + d - 1)) ** 2,
        BitFlip(epsilon, d): slope**2 / (slope**2 / d + root / (root + 1) ** 2),
        Gaussian(epsilon**2 / 8, d): 1 / (1 / d + 8 / epsilon**2),
    }
    for mechanism, coefficient in coefficients.items():
        plan = Plan(mechanism, alternating(d, 0.001))
        assert plan.noncentrality(1e6) == pytest.approx(coefficient * d)
        assert replace(plan, test="drift").noncentrality(2e6) == pytest.approx(
            coefficient * d, rel=1e-3
        )


@pytest.mark.parametrize("d", [2, 10, 1000])
def test_a_small_change_has_the_textbook_power(d):
    plan = Plan(BitFlip(1.0, d), alternating(d, 1e-4))
    n = plan.reports_needed(0.6)
    textbook = stats.ncx2.sf(stats.chi2.isf(0.05, d - 1), d - 1, plan.noncentrality(n))
    assert textbook == pytest.approx(0.6, abs=0.002)


@pytest.mark.parametrize(
    ("test", "tolerance"), [("gof", 0), ("independence", 0), ("drift", 0), ("gof", 0.01)]
)
def test_reports_needed_and_smallest_shift_invert_power(test, tolerance):
    plan = plan_for(BitFlip, test, tolerance=tolerance)
    n = plan.reports_needed(0.9)
    assert plan.power(n - 1) < 0.9 <= plan.power(n)
    assert plan.smallest_shift(n, 0.9) == pytest.approx(plan.shift, rel=1e-3)
    halved = plan.smallest_shift(4 * n, 0.9) - tolerance
    assert halved == pytest.approx((plan.shift - tolerance) / 2, rel=0.15)


def test_noisy_marginals_make_an_independence_plan_rough():
    mechanism = Exponential(1.0, rows=5, columns=5)
    large, small = (
        Plan(
            mechanism,
            shifted_shares(mechanism.domain, size=size, keep_marginals=True),
            test="independence",
        )
        for size in (0.15, 0.03)
    )
    assert large.is_rough(large.reports_needed())
    assert large.simulate(large.reports_needed(), 600) < 0.77
    assert not small.is_rough(small.reports_needed())
    assert_predicts(small, 0.8)


def test_what_cannot_be_seen_is_none():
    assert plan_for(BitFlip, "gof", tolerance=0.02).reports_needed() is None
    assert Plan(BitFlip(1, 2), [0.5, 0.5]).reports_needed() is None
    assert Plan(BitFlip(0.001, 2), alternating(2, 1e-9)).reports_needed() is None
    assert Plan(BitFlip(0.1, 2), [0.6, 0.4]).smallest_shift(100) is None


def test_a_plan_never_counts_on_a_sample_too_small_to_test():
    plan = Plan(Exponential(10, 2), [1, 0])
    n = plan.reports_needed()
    assert plan.power(n - 1) == plan.simulate(n - 1, 20) == 0
    assert plan.simulate(n, 20) > 0.8
    assert plan.is_rough(n)
    assert not plan.is_rough(10**6)


@pytest.mark.parametrize(
    ("d", "epsilon", "better", "worse"),
    [
        (4, 2, "exponential", "bit_flip"),
        (40, 2, "bit_flip", "exponential"),
        (40, 4, "exponential", "bit_flip"),
    ],
)
def test_the_ranking_agrees_with_the_paper(d, epsilon, better, worse):
    ranked = rank_mechanisms(Plan(BitFlip(epsilon, d), alternating(d, 0.005)))
    needs = {plan.mechanism.name: needed for plan, needed in ranked}
    assert list(needs.values()) == sorted(needs.values())
    assert needs[better] < needs[worse] < needs["laplace"]
    assert "gaussian" not in needs


@pytest.mark.parametrize(
    ("d", "epsilon", "saving"), [(40, 2, 1.34), (256, 4, 1.72), (1024, 4, 2.4)]
)
def test_subset_selection_saves_what_a_dense_calculation_gives(d, epsilon, saving):
    exponential, bit_flip, subset = (
        Plan(cls(epsilon, d), alternating(d, 1e-4)).noncentrality()
        for cls in (Exponential, BitFlip, Subset)
    )
    assert subset / max(exponential, bit_flip) == pytest.approx(saving, abs=0.01)


def test_a_given_rho_ranks_all_six():
    ranked = rank_mechanisms(Plan(Gaussian(0.5, 4), WORSE, USUAL))
    parameters = {plan.mechanism.name: plan.mechanism.parameter for plan, _ in ranked}
    assert parameters == dict.fromkeys(MECHANISMS, 1.0) | {"gaussian": 0.5}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"test": "anova"}, "test must be"),
        ({"alpha": math.nan}, "alpha"),
        ({"tolerance": -1}, "tolerance"),
        ({"baseline_ratio": 0}, "baseline_ratio"),
        ({"test": "independence"}, "needs a table"),
        ({"test": "independence", "tolerance": 0.1}, "not for independence"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(UsageError, match=message):
        Plan(BitFlip(1, 4), WORSE, **settings)


def test_a_shift_moves_one_share_and_the_rest_in_proportion():
    shares = shifted_shares(Domain(3), [0.6, 0.2, 0.2], -0.1, category="0")
    assert shares == pytest.approx([0.5, 0.25, 0.25])
    assert shifted_shares(Domain(3), [1, 0, 0], 0.1) == pytest.approx([0.9, 0.1, 0])
    with pytest.raises(UsageError, match=r"from -0\.2 to 0\.8"):
        shifted_shares(Domain(3), [0.6, 0.2, 0.2], 0.9)


def test_a_shift_in_a_table_can_keep_the_marginals():
    product, domain = np.outer([0.7, 0.3], [0.6, 0.3, 0.1]), Domain(rows=2, columns=3)
    shares = shifted_shares(domain, product, 0.01, category="1 / 2", keep_marginals=True)
    change = shares.reshape(2, 3) - product
    assert change[1, 2] == pytest.approx(0.01)
    assert np.r_[change.sum(axis=0), change.sum(axis=1)] == pytest.approx(0)
