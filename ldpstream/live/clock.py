"""The watermark: how far event time has come, judged from the reports themselves.

A *lane* is a partition, or a watched folder. The watermark trails the slowest lane that is not
idle by `lateness`. Three things keep a device with a wrong clock from closing windows:

- the watermark never passes the wall clock, less `lateness`;
- a lane is as far along as the median of its latest reports, not the greatest;
- times that are cut off from the traffic by a whole empty week are ignored, in any number, until
  the traffic that the clock was following has gone silent.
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
    heard_any: int
    reached: int | None = None  # in event time
    recent: list[tuple[int, int]] = field(default_factory=list)  # event time, and arrival


class Clock:
    """Fed the times of counted reports and each lane's backlog. `now` is the wall clock."""

    def __init__(self, config: Config, now: int, state: Mapping[str, Any] | None = None) -> None:
        self._stream = config.stream
        panes = [config.pane(metric) for metric in config.metrics]
        self._tick = gcd(*panes)
        self._windows = [(m.window, m.every) for m in config.monitors.values()]
        self._windows += [(pane, pane) for pane in panes]
        state = state or {"watermark": 0, "anchor": None, "weeks": [], "lanes": {}}
        self.watermark: int = state["watermark"]
        self._anchor: int | None = state["anchor"]  # a time in the era that is being followed
        self._weeks = {week: (reports, latest) for week, reports, latest in state["weeks"]}
        self._lanes = {name: _Lane(now, now, at) for name, at in state["lanes"].items()}
        self._reached: int | None = None

    def state(self) -> dict[str, Any]:
        """What a restarted run needs. The time that it was down does not count as silence."""
        weeks = [[week, *tally] for week, tally in sorted(self._weeks.items())]
        lanes = {name: lane.reached for name, lane in self._lanes.items()}
        return {"watermark": self.watermark, "anchor": self._anchor, "weeks": weeks, "lanes": lanes}

    def observe(self, name: str, times: NDArray[np.int64], lagging: bool, now: int) -> None:
        """Note some reports, in their order of arrival."""
        self._note_weeks(times)
        lane = self._lanes.setdefault(name, _Lane(now, now))
        lane.heard_any = now
        era = self._era()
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
            name: self._lanes.get(name) or _Lane(now, now, self._reached)
            for name in backlog
        }
        if not self._weeks or not self._lanes:
            return
        self._leave_silent_era(backlog, now)
        era = self._era()
        reached = [
            lane.reached if _holds(era, lane.reached) else None
            for name, lane in self._lanes.items()
            if backlog[name] != 0 or now - lane.heard < self._stream.idle_after
        ]
        known = [time for time in reached if time is not None]
        self._reached = max(known, default=self._reached)
        if not reached:
            target = max(era.latest // every * every + window for window, every in self._windows)
        elif len(known) == len(reached) and (self._anchor or _believed(era, now)):
            target = min(known) - self._stream.lateness
        else:
            return
        target = min(target, now - self._stream.lateness) // self._tick * self._tick
        if target > self.watermark:
            self.watermark, self._anchor = target, max(era.start, min(target, era.latest))
            self._weeks = {w: t for w, t in self._weeks.items() if w >= self._anchor // _WEEK}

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

    def _leave_silent_era(self, backlog: Mapping[str, int | None], now: int) -> None:
        """After a long gap in the traffic, pick it up on the other side."""
        lanes, idle_after = self._lanes.values(), self._stream.idle_after
        if None in backlog.values() or any(now - lane.heard < idle_after for lane in lanes):
            return
        current = self._era()
        later = [era for era in self._eras() if era.start > current.start and _believed(era, now)]
        if not later:
            return
        flowing = any(now - lane.heard_any < idle_after for lane in lanes)
        self._anchor = (max(later, key=lambda era: era.reports) if flowing else later[-1]).start
        for lane in lanes:
            lane.heard, lane.recent = lane.heard_any, []


def _holds(era: _Era, time: int | None) -> bool:
    return time is not None and era.start <= time < era.end


def _believed(era: _Era, now: int) -> bool:
    return era.reports >= _SAMPLE or now - era.latest < _WEEK
