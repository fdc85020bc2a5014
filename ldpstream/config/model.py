"""What a monitor file says, as checked values. Times and durations are in milliseconds."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from math import gcd
from typing import Any, Literal

from ldpstream.mechanisms import Mechanism

DEFAULT_PANE_MS = 3_600_000


@dataclass(frozen=True)
class Reference:
    """A drift baseline: the period from `start` to `end` in the output folder of an earlier run."""

    statistics: str
    start: int
    end: int


@dataclass(frozen=True)
class Monitor:
    """One test, run on every segment and window of a metric."""

    name: str
    metric: str
    test: Literal["gof", "independence", "drift"]
    window: int
    every: int  # equal to `window` unless the window slides
    alpha: float = 0.05
    expected: tuple[float, ...] | None = None  # gof
    baseline: int | Reference | None = None  # drift: a lag ("previous" is one window) or a period
    tolerance: float = 0.0
    false_alarm_every: int | None = None


@dataclass(frozen=True)
class Stream:
    """When a live run closes windows."""

    lateness: int = 300_000
    idle_after: int = 60_000


@dataclass(frozen=True)
class Config:
    """A whole monitor file."""

    metrics: Mapping[str, Mechanism]
    monitors: Mapping[str, Monitor] = field(default_factory=dict)
    stream: Stream = Stream()
    segments: Mapping[str, frozenset[str]] = field(default_factory=dict)  # allow-lists, by metric

    def monitors_of(self, metric: str) -> list[Monitor]:
        """The monitors that watch a metric, by name."""
        return [m for _, m in sorted(self.monitors.items()) if m.metric == metric]

    def pane(self, metric: str) -> int:
        """The longest fixed window from which all of a metric's windows and baselines add up.

        Reports are summed once, per pane, however many monitors and sliding windows use them.
        """
        spans = [
            span
            for monitor in self.monitors_of(metric)
            for span in (monitor.window, monitor.every, monitor.baseline)
            if isinstance(span, int)
        ]
        return gcd(*spans) or DEFAULT_PANE_MS

    def pane_lengths(self) -> dict[str, int]:
        """Each metric's pane."""
        return {metric: self.pane(metric) for metric in self.metrics}

    def describe(self) -> dict[str, Any]:
        """Everything that determines results, as values that survive a round trip through JSON.

        Two files that differ only in layout, in the order of tables or in `[stream]` are described
        alike.
        """
        return {
            "metrics": {name: m.to_dict() for name, m in sorted(self.metrics.items())},
            "segments": {name: sorted(allowed) for name, allowed in sorted(self.segments.items())},
            "monitors": {
                name: asdict(m) | {"expected": m.expected and list(m.expected)}
                for name, m in sorted(self.monitors.items())
            },
        }
