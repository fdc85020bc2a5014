"""How far a sum of reports is from normal, and what that does to the tail of a statistic."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ldpstream.mechanisms import Laplace, Mechanism

ACCEPTED_ERROR = 0.15  # of a false rejection rate, relative to alpha
_LEAST_ENTRY_VARIANCE = 1e-30
_MOST_DEVIANCE_EXCESS = 0.16  # the mean deviance of a Poisson count never passes 1.16


def noise_kurtosis(mechanism: Mechanism) -> float:
    """The excess kurtosis of the noise added to an entry."""
    return 3.0 if isinstance(mechanism, Laplace) else 0.0


class Shape(NamedTuple):
    """The skewness and excess kurtosis of standardised sums."""

    skew: np.ndarray
    kurtosis: np.ndarray

    def deviance(self, z: np.ndarray) -> np.ndarray:
        """What z squared should be for its tail to be that of a chi-square.

        This is the likelihood ratio statistic of the difference of two Poisson counts that has
        this shape. For one count it is the G statistic, and it tends to z squared as n grows.
        """
        kurtosis = np.maximum(np.maximum(self.kurtosis, self.skew**2), 1e-7)
        step = np.sqrt(kurtosis)
        lean = np.minimum(np.abs(self.skew) / step, 1 - 1e-7)
        y = np.where(self.skew < 0, -z, z) * step + lean
        spread = np.sqrt(1 - lean**2)
        tilt = np.arcsinh(y / spread) - np.arctanh(lean)
        return np.maximum(2 * (tilt * y - np.hypot(y, spread) + 1) / kurtosis, 0)

    def mean_deviance(self) -> float:
        """Bartlett's factor: the mean of a deviance, which small counts lift above 1."""
        squared = self.skew**2
        excess = (5 * squared - 3 * np.maximum(self.kurtosis, squared)) / 12 + squared**2 / 3
        return 1 + float(np.clip(excess, 0, _MOST_DEVIANCE_EXCESS).mean())


class NullLaw:
    """The law of each entry's mean over n reports, less its mean over a baseline if there is one.

    An entry of any mechanism is a Bernoulli draw plus symmetric noise, which may be none.
    """

    def __init__(
        self, mechanism: Mechanism, shares: np.ndarray, n: int, baseline_n: float = math.inf
    ) -> None:
        part = n / (n + baseline_n)
        self.mechanism = mechanism
        self.n = n * (1 - part)  # a single sample of this size is as precise
        self.means = mechanism.mean(shares)
        self.variances = np.maximum(mechanism.entry_variances(shares), _LEAST_ENTRY_VARIANCE)

        coin = self.means * (1 - self.means)
        fourth = coin * (1 - 6 * coin)
        if heaviness := noise_kurtosis(mechanism):
            fourth += heaviness * (self.variances - coin) ** 2
        self._third_over_second = coin * (1 - 2 * self.means) / self.variances * (1 - 2 * part)
        self.shape = Shape(
            self._third_over_second / np.sqrt(self.n * self.variances),
            fourth / self.variances**2 * ((1 - 3 * part * (1 - part)) / self.n),
        )

    def mean_count(self) -> float:
        """The expected privatised count of an average category, with added noise counted in."""
        return self.n * float(self.variances.sum() + self.means @ self.means) / self.means.size

    def chi_square_holds(self, df: int, alpha: float) -> bool:
        """Whether Edgeworth's expansion puts the chi-square tail at alpha within ACCEPTED_ERROR."""
        skew, kurtosis = self.shape
        if kurtosis.max() * math.log(1 / alpha) > 3:
            return False  # one rare category could carry the statistic, which no expansion shows
        skews = float(skew @ skew)
        tied = 0.0  # entries with a fixed total offset each other
        if self.mechanism.total_moments() is None:
            tied = self._third_over_second.sum() ** 2 / (self.n * self.variances.sum())
        per_kurtosis, per_skew, per_step = _tail_sensitivity(df, alpha)
        error = (
            per_kurtosis * abs(kurtosis.sum() - tied) / 8
            + per_skew * (abs(skews - tied) / 8 + skews / 12)
            + per_step * self._lattice_step()
        )
        return bool(error <= ACCEPTED_ERROR)

    def likelihood_ratio_tail(self, statistic: float, df: int, change: np.ndarray) -> float:
        """The tail of a statistic once rescaled to a likelihood ratio, safe for small counts."""
        z = change * (self.mechanism.slope * np.sqrt(self.n / self.variances))
        if not z.any():
            return 1.0
        ratio = self.shape.deviance(z).sum() / (z @ z) / self.shape.mean_deviance()
        root = math.sqrt(statistic * ratio) - self._lattice_step() / (2 * df)
        return float(special.chdtrc(df, max(root, 0) ** 2))

    def _lattice_step(self) -> float:
        """The smallest change of a typical sum, in standard deviations."""
        spread = math.sqrt(self.n * self.variances.sum() / self.variances.size)
        return min(1 / (self.mechanism.scale * spread), 1)


@functools.lru_cache(maxsize=1024)
def _tail_sensitivity(df: int, alpha: float) -> tuple[float, float, float]:
    """The relative change of the tail at alpha per unit of kurtosis, squared skew and step."""
    x = float(special.chdtri(df, alpha))
    # The tail with df + 2 degrees of freedom less that with df; then its next two differences.
    first = math.exp(df / 2 * math.log(x / 2) - x / 2 - math.lgamma(df / 2 + 1) - math.log(alpha))
    second = first * (x / (df + 2) - 1)
    third = first * (x * x / ((df + 2) * (df + 4)) - 2 * x / (df + 2) + 1)
    return abs(second), abs(third), first / (2 * math.sqrt(x))
