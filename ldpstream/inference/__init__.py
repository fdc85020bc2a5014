"""Hypothesis tests on summaries. Each is written once, against the moments of a mechanism."""

from ldpstream.inference.fit import goodness_of_fit
from ldpstream.inference.health import Health, client_health
from ldpstream.inference.metric import ContrastMetric
from ldpstream.inference.product import closest_product
from ldpstream.inference.result import Result
from ldpstream.inference.shares import Intervals, estimate_shares
from ldpstream.inference.table import independence
from ldpstream.inference.two_sample import compare

__all__ = [
    "ContrastMetric",
    "Health",
    "Intervals",
    "Result",
    "client_health",
    "closest_product",
    "compare",
    "estimate_shares",
    "goodness_of_fit",
    "independence",
]
