"""Panes, and the recent ones kept so that any span of them adds up in one subtraction."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldpstream.mechanisms import Mechanism, Summary
from ldpstream.mechanisms.arrays import Ints


@dataclass(frozen=True)
class Pane:
    """One metric's sums for one segment over one `Config.pane`. Times are in milliseconds."""

    metric: str
    segment: str
    start: int
    end: int
    summary: Summary


class _Series:
    """One segment's panes. Row i of `totals` holds n and the sums of everything before pane i.

    The running totals may wrap around in a long run. Their differences stay exact.
    """

    def __init__(self, starts: list[int], totals: Ints) -> None:
        self.starts = starts
        self.totals = totals  # may have spare rows at the end

    def append(self, start: int, summary: Summary) -> None:
        last = len(self.starts)
        if last + 1 == len(self.totals):
            self.totals = np.concatenate([self.totals, np.empty_like(self.totals[: last // 2 + 1])])
        row = self.totals[last + 1]
        row[0], row[1:] = summary.n, summary.sums
        row += self.totals[last]
        self.starts.append(start)

    def between(self, start: int, end: int) -> Ints | None:
        first, stop = bisect_left(self.starts, start), bisect_left(self.starts, end)
        return self.totals[stop] - self.totals[first] if first < stop else None

    def forget(self, before: int) -> None:
        count = bisect_left(self.starts, before)
        del self.starts[:count]
        self.totals = self.totals[count:]


class History:
    """The panes of one metric that a window or a baseline still needs."""

    def __init__(self, mechanism: Mechanism) -> None:
        self._mechanism = mechanism
        self._series: dict[str, _Series] = {}

    def add(self, segment: str, start: int, summary: Summary) -> None:
        """Add a pane that starts no earlier than those before it."""
        if segment not in self._series:
            self._series[segment] = _Series([], np.zeros((2, self._mechanism.size + 1), np.int64))
        self._series[segment].append(start, summary)

    def total(self, segment: str, start: int, end: int) -> Summary | None:
        """A segment's reports from `start` up to `end`, or None if there are none."""
        row = self._series[segment].between(start, end)
        return None if row is None else Summary(self._mechanism, int(row[0]), row[1:])

    def segments_since(self, start: int) -> list[str]:
        """The segments with a pane at or after `start`, sorted."""
        return sorted(name for name, series in self._series.items() if series.starts[-1] >= start)

    def forget(self, before: int) -> None:
        """Drop the panes that start before a time, and the segments that have no others."""
        for name, series in list(self._series.items()):
            if series.starts[-1] < before:
                del self._series[name]
            elif series.starts[0] < before:
                series.forget(before)

    def state(self) -> Iterator[list[Any]]:
        """What `restore` needs."""
        for name, series in self._series.items():
            yield [name, np.array(series.starts, np.int64), series.totals[: len(series.starts) + 1]]

    def restore(self, state: list[list[Any]]) -> None:
        """Take up a saved state."""
        self._series = {name: _Series(starts.tolist(), totals) for name, starts, totals in state}
