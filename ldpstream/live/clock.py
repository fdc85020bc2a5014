"""The watermark: how far event time has come, judged from the reports themselves.

A *lane* is a partition, or a watched folder. The watermark trails the slowest lane that is not
idle by `lateness`. Three things keep a device with a wrong clock from closing windows:

- the watermark never passes the wall clock, less `lateness`;
- a lane is as far along as the median of its latest reports, not the greatest;
- the clock follows one *era*, a run of weeks that all have reports, and ignores times outside it.
  It moves to a later era only if this one goes silent, or is outweighed by a lasting flow.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import gcd
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldpstream.config import Config

_WEEK = 604_800_000
_SAMPLE = 64  # reports: how many a lane's median is of, and how many it takes to be believed


class _Era(NamedTuple):
    """A run of weeks that each have reports."""

    start: int
    end: int
    reports: int
    latest: int


@dataclass
class _Lane:
    heard: int  # on the wall clock: its last report in the era that is being followed
    reached: int | None = None  # in event time
    recent: list[tuple[int, int]] = field(default_factory=list)  # event time, and arrival


class Clock:
    """Fed the times of counted reports and each lane's backlog. `now` is the wall clock."""

    def __init__(self, config: Config, now: int, state: Mapping[str, Any] | None = None) -> None:
        self._stream = config.stream
        self._config = config
        self._tick = gcd(*map(config.pane, config.metrics))
        state = state or {"watermark": 0, "anchor": None, "weeks": [], "lanes": {}, "metrics": []}
        self.watermark: int = state["watermark"]
        self._anchor: int | None = state["anchor"]  # a time in the era that is being followed
        self._weeks = {week: (reports, latest) for week, reports, latest in state["weeks"]}
        self._lanes = {name: _Lane(now, at) for name, at in state["lanes"].items()}
        self._metrics = set(state["metrics"])  # those that have had reports
        self._reached: int | None = None
        self._heard_later = self._leading = now  # when a later era had reports; when this one led
        self.held_by: str | None = None  # a lane that is well behind the others

    def state(self) -> dict[str, Any]:
        """What a restarted run needs. The time that it was down does not count as silence."""
        return {
            "watermark": self.watermark,
            "anchor": self._anchor,
            "weeks": [[week, *tally] for week, tally in sorted(self._weeks.items())],
            "lanes": {name: lane.reached for name, lane in self._lanes.items()},
            "metrics": sorted(self._metrics),
        }

    def observe(
        self, name: str, metric: str, times: NDArray[np.int64], lagging: bool, now: int
    ) -> None:
        """Note some reports, in their order of arrival."""
        self._note_weeks(times)
        self._metrics.add(metric)
        lane, era = self._lanes.setdefault(name, _Lane(now)), self._era()
        if times.max() >= era.end:
            self._heard_later = now
        times = times[(times >= era.start) & (times < era.end)]
        if not len(times):
            return
        lane.heard = now
        # A backlog is sampled throughout, so that one device's burst at its end is outvoted.
        sample = times[:: -(-len(times) // _SAMPLE)] if lagging else times[-_SAMPLE:]
        lane.recent = [*lane.recent, *((time, now) for time in sample.tolist())][-_SAMPLE:]
        # Each is credited with the time since it came, or a slow lane would trail by 32 reports.
        aged = sorted(time + now - arrival for time, arrival in lane.recent)
        median = aged[(len(aged) - 1) // 2]
        reached = max((time for time, _ in lane.recent if time <= median), default=0)
        lane.reached = max(reached, lane.reached or 0) if _holds(era, lane.reached) else reached

    def advance(self, backlog: Mapping[str, int | None], now: int) -> None:
        """Move the watermark. A lane's backlog is 0 if it is caught up, and None if unknown."""
        self._lanes = {
            # A lane that has had no traffic holds windows where they were when it appeared.
            name: self._lanes.get(name) or _Lane(now, self._reached)
            for name in backlog
        }
        if not self._weeks or not self._lanes:
            return
        self._change_era(backlog, now)
        era, lateness = self._era(), self._stream.lateness
        active = {
            name: lane.reached if _holds(era, lane.reached) else None
            for name, lane in self._lanes.items()
            if backlog[name] != 0 or now - lane.heard < self._stream.idle_after
        }
        known = {name: time for name, time in active.items() if time is not None}
        self._reached = max(known.values(), default=self._reached)
        self.held_by = None
        if not active:
            target = self._last_end(era.latest, now - lateness)
        elif known == active and (
            self._anchor or era.reports >= _SAMPLE or now - era.latest < _WEEK
        ):
            slowest = min(known, key=known.__getitem__)
            target = min(known[slowest], now) - lateness
            if max(known.values()) - known[slowest] > lateness + self._stream.idle_after:
                self.held_by = slowest
        else:
            return
        target -= target % self._tick
        if target > self.watermark:
            self.watermark, self._anchor = target, max(era.start, min(target, era.latest))
            self._weeks = {w: t for w, t in self._weeks.items() if w >= self._anchor // _WEEK}

    def _last_end(self, latest: int, limit: int) -> int:
        """How far silence takes the watermark: to the last end, by `limit`, of a window in use."""
        config = self._config
        windows = [(config.pane(metric),) * 2 for metric in self._metrics]
        windows += [
            (m.window, m.every) for m in config.monitors.values() if m.metric in self._metrics
        ]
        return max(
            min(latest - latest % step + size, limit - limit % step) for size, step in windows
        )

    def _note_weeks(self, times: NDArray[np.int64]) -> None:
        weeks = times // _WEEK
        first = int(weeks.min())
        counts = np.bincount(weeks - first)
        latest = np.zeros(len(counts), np.int64)
        np.maximum.at(latest, weeks - first, times)
        for index in np.flatnonzero(counts).tolist():
            reports, newest = self._weeks.get(first + index, (0, 0))
            self._weeks[first + index] = (
                reports + int(counts[index]),
                max(newest, int(latest[index])),
            )

    def _eras(self) -> list[_Era]:
        eras: list[_Era] = []
        for week, (reports, latest) in sorted(self._weeks.items()):
            start = week * _WEEK
            if eras and eras[-1].end == start:
                before = eras.pop()
                start, reports = before.start, reports + before.reports
            eras.append(_Era(start, (week + 1) * _WEEK, reports, latest))
        return eras

    def _era(self) -> _Era:
        """The era that is being followed: until a window has closed, the one with most reports."""
        return max(self._eras(), key=lambda era: (_holds(era, self._anchor), era.reports))

    def _change_era(self, backlog: Mapping[str, int | None], now: int) -> None:
        """Pick traffic up after a long gap, or after a start that was led by a wrong clock."""
        current, idle_after = self._era(), self._stream.idle_after
        later = [e for e in self._eras() if e.start > current.start and e.reports >= _SAMPLE]
        heaviest = max([current, *later], key=lambda era: era.reports)
        if heaviest == current:
            self._leading = now
        if not later or None in backlog.values():
            return
        silent = all(now - lane.heard >= idle_after for lane in self._lanes.values())
        flowing = now - self._heard_later < idle_after
        outweighed = self._heard_later - self._leading >= idle_after and not any(backlog.values())
        if silent or (flowing and outweighed):
            self._anchor = (max(later, key=lambda era: era.reports) if flowing else later[-1]).start
            self._lanes = {name: _Lane(self._heard_later) for name in self._lanes}


def _holds(era: _Era, time: int | None) -> bool:
    return time is not None and era.start <= time < era.end
