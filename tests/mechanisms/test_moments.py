import numpy as np
import pytest
from scipy import stats

from ldpstream.mechanisms import MECHANISMS, Laplace, Subset, Summary
from tests.mechanisms.laws import DISCRETE, report_law


def skewed(d):
    """Shares that include a zero, unless there are only two."""
    weights = np.arange(d)[::-1] ** 3.0 + (d == 2)
    return weights / weights.sum()


def contrast_covariance(mechanism, p):
    centre = np.eye(len(p)) - 1 / len(p)
    inner = np.diag(mechanism.contrast_variances(p)) - mechanism.slope**2 * np.outer(p, p)
    return centre @ inner @ centre


def assert_has_the_stated_moments(mechanism, p, n, totals):
    """Each row of `totals` is a draw of the sums of `n` reports."""
    trials, d = totals.shape
    errors = (totals - n * mechanism.mean(p)) / np.sqrt(n)
    variances = mechanism.entry_variances(p)
    assert np.abs(errors.mean(axis=0) * np.sqrt(trials / variances)).max() < 4.5
    assert (errors**2).mean(axis=0) == pytest.approx(variances, rel=7 / np.sqrt(trials))
    precision = np.linalg.pinv(contrast_covariance(mechanism, p), rcond=1e-10, hermitian=True)
    distance = ((errors @ precision) * errors).sum(axis=1)
    assert abs(distance.mean() - (d - 1)) < 4.5 * distance.std() / np.sqrt(trials)
    if (moments := mechanism.total_moments()) is None:
        assert (totals.sum(axis=1) == n * (mechanism.ones or 1)).all()
    else:
        z = (totals.sum(axis=1) - n * moments[0]) / np.sqrt(n * moments[1])
        assert abs(z.mean()) < 4.5 / np.sqrt(trials)
        assert z.var() == pytest.approx(1, rel=7 / np.sqrt(trials))


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.parametrize("epsilon", [0.05, 0.8, 5.0])
@pytest.mark.parametrize("d", [2, 3, 4, 9])
def test_moments_equal_those_of_the_enumerated_law(name, epsilon, d):
    mechanism, p = MECHANISMS[name](epsilon, d), skewed(d)
    reports, law = report_law(name, epsilon, d)
    mean, covariance = p @ law @ reports, np.cov(reports.T, aweights=p @ law, ddof=0)
    centre = np.eye(d) - 1 / d
    assert mechanism.mean(p) == pytest.approx(mean)
    assert mechanism.entry_variances(p) == pytest.approx(np.diag(covariance))
    assert contrast_covariance(mechanism, p) == pytest.approx(centre @ covariance @ centre)
    total = mechanism.total_moments() or (mechanism.ones or 1, 0)
    assert total == pytest.approx((mean.sum(), covariance.sum()))


@pytest.mark.parametrize("name", ["gaussian", "laplace"])
def test_noisy_reports_have_the_stated_moments(name):
    mechanism, p, rng = MECHANISMS[name](4.0, 5), skewed(5), np.random.default_rng(1)
    reports = mechanism.randomize(rng.choice(5, 60_000, p=p), rng=rng)
    assert_has_the_stated_moments(mechanism, p, 1, reports)


def test_laplace_variance_is_that_of_the_grid():
    steps = np.arange(-100_000, 100_001)
    weights = np.exp(-np.abs(steps) * 100 / (2 * Laplace.scale))
    variance = np.average((steps / Laplace.scale) ** 2, weights=weights)
    assert Laplace(100, 2).noise_variance == pytest.approx(variance, rel=1e-10, abs=0)
    assert Laplace(2, 2).noise_variance == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("cls", MECHANISMS.values())
@pytest.mark.parametrize("epsilon", [0.001, 1, 100])
@pytest.mark.parametrize("d", [2, 5, 1000])
def test_contrast_variances_are_positive_even_for_shares_of_zero_and_one(cls, epsilon, d):
    assert cls(epsilon, d).contrast_variances(np.eye(1, d)[0]).min() > 0


@pytest.mark.parametrize("cls", MECHANISMS.values())
@pytest.mark.parametrize("n", [30, 10**9])
def test_sampled_summaries_have_the_stated_moments(cls, n):
    mechanism, p, rng = cls(0.8, 7), skewed(7), np.random.default_rng(1)
    totals = np.array([mechanism.sample_summary(p, n, rng).totals for _ in range(1500)])
    assert_has_the_stated_moments(mechanism, p, n, totals)


@pytest.mark.parametrize(("d", "n", "trials"), [(80, 5_000, 200), (80, 10**9, 3000)])
def test_sampled_subset_summaries_have_the_stated_moments_in_a_large_domain(d, n, trials):
    mechanism, rng = Subset(2.0, d), np.random.default_rng(1)
    p = np.r_[0.6, 0.3, 0.1, np.zeros(d - 3)]
    totals = np.array([mechanism.sample_summary(p, n, rng).totals for _ in range(trials)])
    assert_has_the_stated_moments(mechanism, p, n, totals)


@pytest.mark.parametrize("cls", MECHANISMS.values())
def test_sampled_summaries_match_summaries_of_reports(cls):
    mechanism, p, rng = cls(0.8, 7), skewed(7), np.random.default_rng(1)
    sampled = [mechanism.sample_summary(p, 2, rng).totals for _ in range(1000)]
    reports = mechanism.randomize(rng.choice(7, 2000, p=p), rng=rng)
    summed = [mechanism.summarize(pair).totals for pair in np.split(reports, 1000)]
    assert stats.ks_2samp(sampled, summed, method="asymp").pvalue.min() > 1e-4


@pytest.mark.parametrize("cls", MECHANISMS.values())
def test_sampling_no_reports_gives_the_empty_summary(cls):
    mechanism = cls(0.8, 7)
    assert mechanism.sample_summary("uniform", 0, 1) == Summary.empty(mechanism)
