"""Real decisions, from the real evaluator, about traffic whose story is known."""

import numpy as np

from ldpstream.config import parse_config
from ldpstream.mechanisms import BitFlip, Summary
from ldpstream.monitoring import Evaluator, Pane
from tests.report.folders import HOUR, START

CONFIG = parse_config("""
[metrics.checkout]
mechanism = "bit_flip"
epsilon = 2.0
categories = ["ok", "slow", "error", "crash"]

[metrics.plans]
mechanism = "exponential"
epsilon = 3.0
rows = ["free", "paid"]
columns = ["ok", "slow", "error"]

[monitors.checkout_mix]
metric = "checkout"
test = "gof"
expected = [0.90, 0.06, 0.03, 0.01]
window = "1h"
false_alarm_every = "3650d"

[monitors.checkout_drift]
metric = "checkout"
test = "drift"
baseline = "1d"
window = "3h"
every = "1h"

[monitors.plan_by_outcome]
metric = "plans"
test = "independence"
window = "1d"
""")
HOURS = 240
OUTAGE = range(100, 112)  # in "eu", 10% of checkouts go from ok to error
SILENCE = range(120, 126)  # in "eu"
TRICKLE = range(126, 129)  # in "eu"
WRONG_EPSILON = range(200, 204)  # in "us"


def _checkout(segment, hour, rng):
    mechanism = CONFIG.metrics["checkout"]
    shift = 0.1 if segment == "eu" and hour in OUTAGE else 0.0
    shares = np.array([0.9 - shift, 0.06, 0.03 + shift, 0.01])
    n = 3 if segment == "eu" and hour in TRICKLE else int(60_000 + 30_000 * np.sin(hour / 3.82))
    if segment == "us" and hour in WRONG_EPSILON:
        actual = BitFlip(epsilon=1.9, categories=4).sample_summary(shares, n, rng)
        return Summary(mechanism, n, actual.sums)
    return mechanism.sample_summary(shares, n, rng)


def real_decisions():
    rng = np.random.default_rng(1)
    checkouts = [
        Pane("checkout", segment, start, start + HOUR, _checkout(segment, hour, rng))
        for hour in range(HOURS)
        for start in [START + hour * HOUR]
        for segment in ("eu", "us")
        if not (segment == "eu" and hour in SILENCE)
    ]
    cells = np.array([0.50, 0.12, 0.08, 0.27, 0.02, 0.01])
    plans = [
        Pane("plans", "", start, start + 24 * HOUR, summary)
        for start in range(START, START + HOURS * HOUR, 24 * HOUR)
        for summary in [CONFIG.metrics["plans"].sample_summary(cells, 100_000, rng)]
    ]
    return [
        *Evaluator(CONFIG, "checkout").advance(checkouts, 2**62),
        *Evaluator(CONFIG, "plans").advance(plans, 2**62),
    ]
