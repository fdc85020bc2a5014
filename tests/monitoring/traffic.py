"""Made-up traffic for one metric, and short ways to ask what its monitors decided."""

import numpy as np

from ldpstream.config.model import Config, Monitor
from ldpstream.mechanisms import BitFlip
from ldpstream.monitoring import Evaluator, Pane
from ldpstream.times import parse_time

HOUR = 3_600_000
END = 2**62
MECHANISM = BitFlip(epsilon=2.0, categories=["ok", "slow", "error"])
NORMAL = (0.7, 0.2, 0.1)
BROKEN = (0.4, 0.2, 0.4)


def monitor(name="watch", test="gof", window=1, every=None, lag=None, budget=None, **options):
    """A monitor whose durations are given in hours."""
    if test == "gof":
        options.setdefault("expected", NORMAL)
    if lag:
        options["baseline"] = lag * HOUR
    if budget:
        options["false_alarm_every"] = budget * HOUR
    return Monitor(name, "metric", test, window * HOUR, (every or window) * HOUR, **options)


def config_of(*monitors, mechanism=MECHANISM):
    return Config({"metric": mechanism}, {m.name: m for m in monitors})


def pane(hour, summary, segment=""):
    return Pane("metric", segment, hour * HOUR, (hour + 1) * HOUR, summary)


def hourly(shares, n=5000, seed=0, mechanism=MECHANISM, segment=""):
    """One pane for each hour's true shares. None is an hour without reports."""
    rng = np.random.default_rng(seed)
    return [
        pane(hour, mechanism.sample_summary(truth, int(size), rng), segment)
        for hour, (truth, size) in enumerate(
            zip(shares, np.broadcast_to(n, len(shares)), strict=True)
        )
        if truth is not None
    ]


def decide(watch, panes, references=None):
    config = config_of(watch, mechanism=panes[0].summary.mechanism)
    ordered = sorted(panes, key=lambda pane: pane.start)
    return list(Evaluator(config, "metric", references).advance(ordered, END))


def hour_of(text):
    return parse_time(text) // HOUR


def events(decisions):
    """Each opening and ending, with the last hour of its window."""
    return [
        (d["incident"]["state"], hour_of(d["window_end"]) - 1)
        for d in decisions
        if d["incident"] and d["incident"]["state"] != "continues"
    ]


def alerts(decisions):
    return [hour_of(d["window_end"]) - 1 for d in decisions if d["alert"]]
