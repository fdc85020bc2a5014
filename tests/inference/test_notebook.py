"""What someone trying the library by hand sees."""

import subprocess
import sys

import pytest

from ldpstream import (
    BitFlip,
    Exponential,
    Summary,
    UsageError,
    client_health,
    compare,
    estimate_shares,
    goodness_of_fit,
    independence,
)

MECHANISM = BitFlip(2.0, ["ok", "slow", "error"])
SUMMARY = MECHANISM.sample_summary([0.8, 0.1, 0.1], 10**9, rng=0)


def test_a_result_reads_without_the_mechanism():
    result = goodness_of_fit(SUMMARY, [0.9, 0.07, 0.03], tolerance=0.05)
    assert result.moved_labels == ("ok", "error")
    assert "decision='reject'" in repr(result)
    heading, first, _ = str(result).splitlines()
    assert heading == "gof: reject (p-value 0, alpha 0.05, tolerance 0.05, 1,000,000,000 reports)"
    assert first.startswith("  'ok' moved by -0.1 (")
    empty = goodness_of_fit(Summary.empty(MECHANISM), "uniform")
    assert str(empty).startswith("gof: insufficient_data (too few reports")


def test_a_long_list_of_moves_is_cut_short():
    summary = Exponential(2.0, 40).sample_summary([0.04, 0.01] * 20, 10**9, rng=0)
    assert str(goodness_of_fit(summary, "uniform")).splitlines()[11:] == ["  and 30 more"]


@pytest.mark.parametrize(
    "call",
    [
        lambda reports: goodness_of_fit(reports, "uniform"),
        lambda reports: compare(reports, SUMMARY),
        independence,
        client_health,
        estimate_shares,
    ],
)
def test_reports_in_place_of_a_summary_point_to_summarize(call):
    with pytest.raises(UsageError, match=r"mechanism\.summarize"):
        call(MECHANISM.randomize(["ok"] * 30))


def test_the_two_tests_point_to_each_other():
    with pytest.raises(UsageError, match="goodness_of_fit"):
        compare(SUMMARY, [0.9, 0.07, 0.03])
    with pytest.raises(UsageError, match="use compare"):
        goodness_of_fit(SUMMARY, SUMMARY)


def test_one_import_reaches_the_whole_library():
    code = "import ldpstream; ldpstream.privacy.rho_from_epsilon; ldpstream.planning.Plan"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_new_mechanism_gets_monte_carlo_by_stating_its_kurtosis():
    class HeavyTailed(BitFlip):
        noise_kurtosis = 1.0

    summary = MECHANISM.sample_summary([0.5, 0.3, 0.2], 150, rng=1)
    plain = goodness_of_fit(summary, "uniform")
    heavy = goodness_of_fit(Summary(HeavyTailed(2.0, 3), 150, summary.sums), "uniform")
    assert heavy.method == "monte_carlo" != plain.method
    assert heavy.pvalue == pytest.approx(plain.pvalue, abs=0.05)
