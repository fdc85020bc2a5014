"""Discrete Laplace and Gaussian noise in integer arithmetic, with no floating-point step.

These are the samplers of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential
Privacy" (2020), applied to whole arrays.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ldpstream.mechanisms.arrays import Bools, Ints
from ldpstream.mechanisms.randomness import Randomness

_SPREAD_BITS = 26  # A Laplace spread is rounded up to this many significant bits.
_MAX_DEVIATIONS = 128  # Keeps the Gaussian's exponent within int64. The mass past it is < e^-8000.


def discrete_laplace(spread: Fraction, count: int, random: Randomness) -> Ints:
    """Integers with P(x) proportional to exp(-|x| / spread). The tails are not cut."""
    numerator, denominator = _rounded_up(spread).as_integer_ratio()

    def attempt(size: int) -> Ints:
        part = random.below(numerator, size)
        part = part[_exp_coins(part, numerator, random)]
        magnitude = (part + numerator * _exp_floors(part.size, random)) // denominator
        sign = 1 - 2 * random.below(2, part.size)
        return (sign * magnitude)[(sign > 0) | (magnitude > 0)]  # Zero must not count twice.

    return _collect(attempt, count)


def discrete_gaussian(variance: Fraction, count: int, random: Randomness) -> Ints:
    """Integers with P(x) proportional to exp(-x^2 / (2 variance)), for variances up to 2^44."""
    centre = math.isqrt(math.ceil(variance))
    spread = _rounded_up(variance / centre)
    numerator, denominator = (2 * centre * spread).as_integer_ratio()

    def attempt(size: int) -> Ints:
        drawn = discrete_laplace(spread, size, random)
        drawn = drawn[np.abs(drawn) <= _MAX_DEVIATIONS * centre]
        whole, part = np.divmod((np.abs(drawn) - centre) ** 2 * denominator, numerator)
        keep = _exp_coins(part, numerator, random)
        far = np.flatnonzero(whole)
        keep[far] &= _exp_floors(far.size, random) >= whole[far]
        return drawn[keep]

    return _collect(attempt, count)


def _rounded_up(spread: Fraction) -> Fraction:
    unit = 1 << max(0, _SPREAD_BITS - int(spread).bit_length())
    return Fraction(math.ceil(spread * unit), unit)


def _collect(attempt: Callable[[int], Ints], count: int) -> Ints:
    """Repeat a rejection sampler until it has given `count` draws."""
    drawn = attempt(count + 16)
    while drawn.size < count:
        drawn = np.concatenate([drawn, attempt((count - drawn.size) * 7 // 4 + 16)])
    return drawn[:count]


def _exp_coins(numerators: Ints, denominator: int, random: Randomness, step: int = 1) -> Bools:
    """True with probability exp(-x), for each x = numerator / denominator from 0 to 1.

    That is the chance that coins of x, x/2, x/3 ... first fail at an odd step.
    """
    heads = np.full(numerators.size, step % 2 == 1)
    going = np.flatnonzero(random.below(denominator * step, numerators.size) < numerators)
    if going.size:
        heads[going] = _exp_coins(numerators[going], denominator, random, step + 1)
    return heads


def _exp_floors(count: int, random: Randomness) -> Ints:
    """Integers with P(x >= k) = exp(-k)."""
    floors = np.zeros(count, np.int64)
    going = np.arange(count)
    while going.size:
        # At x = 1 the first coin cannot fail.
        going = going[_exp_coins(np.ones(going.size, np.int64), 1, random, step=2)]
        floors[going] += 1
    return floors
