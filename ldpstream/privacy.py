"""Conversions between epsilon, rho (zero-concentrated privacy) and (epsilon, delta).

Each is a bound that holds for any mechanism (Bun and Steinke, 2016), so none overstates privacy.
"""

import math
from numbers import Real

from ldpstream.errors import UsageError


def rho_from_epsilon(epsilon: float) -> float:
    """The rho that every epsilon-private mechanism satisfies. The converse does not hold.

    >>> rho_from_epsilon(1.0)
    0.5
    """
    return _positive("epsilon", epsilon) ** 2 / 2


def epsilon_from_rho(rho: float, delta: float) -> float:
    """An epsilon for which every rho-private mechanism is (epsilon, delta)-private.

    >>> round(epsilon_from_rho(0.5, delta=1e-6), 2)
    5.76
    """
    return _positive("rho", rho) + 2 * math.sqrt(rho * _log_inverse(delta))


def delta_from_rho(rho: float, epsilon: float) -> float:
    """A delta for which every rho-private mechanism is (epsilon, delta)-private.

    >>> f"{delta_from_rho(0.5, epsilon=6.0):.1e}"
    '2.7e-07'
    """
    margin = max(0.0, _positive("epsilon", epsilon) - _positive("rho", rho))
    return max(math.exp(-margin * margin / (4 * rho)), math.ulp(0))  # 0 would claim pure privacy.


def rho_from_epsilon_delta(epsilon: float, delta: float) -> float:
    """The rho to give `Gaussian` so that it is (epsilon, delta)-private.

    >>> round(rho_from_epsilon_delta(4.0, delta=1e-6), 3)
    0.254
    """
    log = _log_inverse(delta)
    return (_positive("epsilon", epsilon) / (math.sqrt(log + epsilon) + math.sqrt(log))) ** 2


def _positive(name: str, value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def _log_inverse(delta: float) -> float:
    if _positive("delta", delta) >= 1:
        raise UsageError(f"delta must be below 1, not {delta!r}")
    return -math.log(delta)
