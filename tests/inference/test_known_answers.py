"""Statistics of 200,000 reports, computed by an independent dense implementation."""

import pytest
from scipy import stats

from ldpstream import Summary, goodness_of_fit, independence
from ldpstream.mechanisms import MECHANISMS

# fmt: off
FITS = [
    ("exponential", 1.5, 4.15973416, [64463, 44350, 35647, 29374, 26166]),
    ("exponential", 1.5, 67.77253334, [63508, 44370, 35755, 30479, 25888]),
    ("bit_flip", 2.0, 3.94320762, [100005, 76836, 67642, 60440, 56995]),
    ("bit_flip", 2.0, 76.393156, [98545, 76958, 67605, 61471, 56786]),
    ("gaussian", 0.5, 5.01449794, [99802.0625, 48896.5625, 30725.25, 14283.1875, 6570.25]),
    ("gaussian", 0.5, 25.15131843, [97552.8125, 50373.1875, 31142.625, 15940.125, 6929.75]),
    ("laplace", 2.0, 3.38589003, [99890.9375, 49485.1875, 30883.5, 13844.875, 5349.3125]),
    ("laplace", 2.0, 31.73839118, [97084.875, 50259.375, 29739.3125, 16334.5625, 6038.6875]),
]
TABLES = [
    ("exponential", 1.5, 6.7792442,
     [31935, 20620, 15990, 14383, 18258, 15221, 13968, 13285, 15762, 14258, 13279, 13041]),
    ("exponential", 1.5, 10.02671136,
     [32148, 20486, 16161, 14464, 18090, 15314, 13874, 13296, 15458, 14027, 13532, 13150]),
    ("bit_flip", 2.0, 7.59120009,
     [92274, 70074, 59936, 57018, 65033, 58203, 55921, 55036, 59560, 56158, 54903, 54303]),
    ("bit_flip", 2.0, 24.23800948,
     [93104, 69433, 60037, 56974, 64391, 58984, 55691, 54414, 59545, 56181, 55034, 54515]),
    ("gaussian", 0.5, 3.26414727,
     [84425.75, 36301.75, 14560.75, 7465.8125, 24221.1875, 9891.125,
      3639.8125, 1925.3125, 11546.125, 5175.75, 1986.4375, 1905.4375]),
    ("gaussian", 0.5, 19.73692281,
     [85139.9375, 33224.8125, 14826.75, 7043.3125, 22214.3125, 11422.125,
      2928.3125, 2536.3125, 11874.875, 4316.5, 2149.6875, 1254.4375]),
    ("laplace", 2.0, 0.34485613,
     [83458.3125, 34651.4375, 13458.5, 5536, 24472.625, 9619.375,
      3553.125, 1321.6875, 11566.625, 4689, 1685.125, 385.9375]),
    ("laplace", 2.0, 6.44900017,
     [84884.6875, 34396.25, 14004.25, 6906.5625, 23699.3125, 10667.75,
      2876.1875, 2063.8125, 12332, 5573.0625, 1439.3125, 747.25]),
]
# fmt: on


@pytest.mark.parametrize(("name", "parameter", "statistic", "totals"), FITS)
def test_goodness_of_fit(name, parameter, statistic, totals):
    summary = Summary.from_totals(MECHANISMS[name](parameter, 5), 200_000, totals)
    result = goodness_of_fit(summary, [0.5, 0.25, 0.15, 0.07, 0.03])
    assert result.statistic == pytest.approx(statistic, rel=1e-6)
    assert result.df == 4
    assert result.pvalue == pytest.approx(stats.chi2.sf(statistic, 4), rel=1e-5, abs=0)


@pytest.mark.parametrize(("name", "parameter", "statistic", "totals"), TABLES)
def test_independence(name, parameter, statistic, totals):
    mechanism = MECHANISMS[name](parameter, rows=3, columns=4)
    result = independence(Summary.from_totals(mechanism, 200_000, totals))
    assert result.statistic == pytest.approx(statistic, rel=0.02)  # first estimates may differ
    assert result.df == 6
