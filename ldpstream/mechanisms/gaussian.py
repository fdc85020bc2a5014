"""Gaussian noise, which gives zero-concentrated differential privacy."""

import math
from fractions import Fraction

import numpy as np

from ldpstream.mechanisms.arrays import Floats, Ints
from ldpstream.mechanisms.discrete import discrete_gaussian
from ldpstream.mechanisms.domain import Labels
from ldpstream.mechanisms.noise import NoiseMechanism
from ldpstream.mechanisms.randomness import Randomness


class Gaussian(NoiseMechanism):
    """Add discrete Gaussian noise of variance 1 / rho to each entry of the one-hot vector."""

    name = "gaussian"
    parameter_name = "rho"

    def __init__(
        self,
        rho: float,
        categories: Labels | None = None,
        *,
        rows: Labels | None = None,
        columns: Labels | None = None,
    ) -> None:
        super().__init__(rho, categories, rows=rows, columns=columns)

    @property
    def rho(self) -> float:
        """The zCDP parameter of one report. `ldpstream.privacy` converts it."""
        return self.parameter

    @property
    def noise_variance(self) -> float:
        return 1 / self.rho

    def _noise(self, count: int, random: Randomness) -> Ints:
        return discrete_gaussian(self.scale**2 / Fraction(self.rho), count, random)

    def _noise_bound(self, probability: float) -> float:
        return math.sqrt(2 * math.log(2 / probability) / self.rho)

    def _noise_totals(self, n: int, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.normal(0, math.sqrt(n / self.rho), shape)
