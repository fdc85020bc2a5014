"""Laplace noise, also known as summation with histogram encoding."""

import math
from fractions import Fraction

import numpy as np

from ldpstream.mechanisms.arrays import Floats, Ints
from ldpstream.mechanisms.discrete import discrete_laplace
from ldpstream.mechanisms.noise import NoiseMechanism
from ldpstream.mechanisms.randomness import Randomness


class Laplace(NoiseMechanism):
    """Add discrete Laplace noise of scale 2 / epsilon to each entry of the one-hot vector."""

    name = "laplace"
    noise_kurtosis = 3.0

    @property
    def noise_variance(self) -> float:
        # On the grid. It tends to 8 / epsilon^2 as the grid gets finer.
        return 0.5 / (self.scale * math.sinh(self.epsilon / (4 * self.scale))) ** 2

    def _noise(self, count: int, random: Randomness) -> Ints:
        return discrete_laplace(2 * self.scale / Fraction(self.epsilon), count, random)

    def _noise_bound(self, probability: float) -> float:
        return -2 / self.epsilon * math.log(probability)

    def _noise_totals(self, n: int, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        up, down = rng.gamma(n, 2 / self.epsilon, (2, *shape))
        return up - down
