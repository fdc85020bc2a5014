"""One monitor's view of one segment in one window, and the test of that window by itself."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import blake2b

from ldpstream.config.model import Monitor, Reference
from ldpstream.inference import Result, compare, goodness_of_fit, independence
from ldpstream.mechanisms import Summary
from ldpstream.monitoring.panes import History


@dataclass(frozen=True)
class Window:
    """The reports of a window and, for drift, those it is compared with."""

    id: str
    monitor: Monitor
    segment: str
    start: int
    end: int
    summary: Summary
    baseline: Summary | None = None
    untestable: str | None = None  # why a drift window has no baseline

    @property
    def seed(self) -> int:
        """For Monte Carlo tests, so that every run and every retry decides the same."""
        return int(self.id, 16)

    def test(self) -> Result | None:
        """The monitor's test at its `alpha`, or None if the window is `untestable`."""
        monitor = self.monitor
        alpha, tolerance = monitor.alpha, monitor.tolerance
        if monitor.test == "independence":
            return independence(self.summary, alpha=alpha)
        if monitor.expected is not None:
            return goodness_of_fit(
                self.summary, monitor.expected, alpha=alpha, tolerance=tolerance, rng=self.seed
            )
        if self.baseline is not None:
            return compare(self.summary, self.baseline, alpha=alpha, tolerance=tolerance)
        return None


def window_id(monitor: str, segment: str, start: int, end: int) -> str:
    """32 hexadecimal digits that name a window in every run."""
    return blake2b(json.dumps([monitor, segment, start, end]).encode(), digest_size=16).hexdigest()


def next_end(monitor: Monitor, after: int) -> int:
    """The end of the first window to end after a time. Starts are multiples of `every`."""
    return after + monitor.every - (after - monitor.window) % monitor.every


def lag_of(monitor: Monitor) -> int:
    """How far behind its window a monitor's baseline moves along; 0 if it has no such baseline."""
    return monitor.baseline if isinstance(monitor.baseline, int) else 0


def assemble(
    monitor: Monitor, segment: str, end: int, history: History, reference: Mapping[str, Summary]
) -> Window:
    """The window that ends at `end`, in which the segment has reports."""
    start = end - monitor.window
    summary = history.total(segment, start, end)
    assert summary is not None
    baseline, untestable = None, None
    if isinstance(monitor.baseline, Reference):
        if start < monitor.baseline.end and monitor.baseline.start < end:
            untestable = "the window overlaps its reference period"
        elif (baseline := reference.get(segment)) is None:
            untestable = "no baseline: the reference period has no reports of this segment"
    elif lag := lag_of(monitor):
        baseline = history.total(segment, start - lag, end - lag)
        if baseline is None:
            untestable = "no baseline: the earlier window has no reports of this segment"
    name = window_id(monitor.name, segment, start, end)
    return Window(name, monitor, segment, start, end, summary, baseline, untestable)
