"""Chi-square monitoring of locally private telemetry.

>>> mechanism = BitFlip(epsilon=2.0, categories=["ok", "slow", "error"])
>>> values = ["ok"] * 7000 + ["slow"] * 700 + ["error"] * 2300
>>> summary = mechanism.summarize(mechanism.randomize(values))
>>> goodness_of_fit(summary, expected=[0.9, 0.07, 0.03]).decision
'reject'
"""

from ldpstream import planning, privacy
from ldpstream.errors import InputError, LdpstreamError, UsageError
from ldpstream.inference import (
    Health,
    Intervals,
    Result,
    client_health,
    compare,
    estimate_shares,
    goodness_of_fit,
    independence,
)
from ldpstream.mechanisms import (
    BitFlip,
    Exponential,
    Gaussian,
    Laplace,
    Mechanism,
    OptimizedUnary,
    Subset,
    Summary,
)

__all__ = [
    "BitFlip",
    "Exponential",
    "Gaussian",
    "Health",
    "InputError",
    "Intervals",
    "Laplace",
    "LdpstreamError",
    "Mechanism",
    "OptimizedUnary",
    "Result",
    "Subset",
    "Summary",
    "UsageError",
    "client_health",
    "compare",
    "estimate_shares",
    "goodness_of_fit",
    "independence",
    "planning",
    "privacy",
]
