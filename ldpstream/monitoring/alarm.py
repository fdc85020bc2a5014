"""`false_alarm_every`: a budget of false pages for a monitor, while evidence accumulates.

Each window end has `every / false_alarm_every` to spend. That is split evenly over the segments
present and then over each one's pools. The expected number of false alarms is at most the sum of
the levels spent, however the tests depend on each other.
"""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ldpstream.config.model import Monitor
from ldpstream.mechanisms import Mechanism
from ldpstream.mechanisms.arrays import Floats
from ldpstream.monitoring.echo import Echo
from ldpstream.monitoring.evidence import AgainstEarlier, AgainstLag, evidence_for
from ldpstream.monitoring.incident import CONFIRM_LEVEL, Incident, pace_of
from ldpstream.monitoring.pools import HORIZON, MAX_POOLS, Pools
from ldpstream.monitoring.windows import Window, lag_of


@dataclass(frozen=True)
class Verdict:
    """An alarm's word on one window: the strongest pool, and the incident if there is one."""

    pvalue: float | None
    threshold: float
    windows: int
    incident: Incident | None = None
    state: Literal["opened", "continues", "ended"] | None = None


@dataclass
class _Track:
    """What is remembered of one segment."""

    seen: int = 0
    pools: Pools = field(default_factory=Pools)
    echo: Echo = field(default_factory=Echo)
    incident: Incident | None = None


class Alarm:
    """One monitor's alarm, over all its segments. Windows must come in order of time."""

    def __init__(self, monitor: Monitor, mechanism: Mechanism) -> None:
        assert monitor.false_alarm_every is not None
        self._budget = monitor.every / monitor.false_alarm_every
        self._evidence = evidence_for(monitor, mechanism)
        self._rolling = isinstance(self._evidence, AgainstEarlier)
        self._lagged = isinstance(self._evidence, AgainstLag)
        # Only windows this far apart are pooled, so that sliding ones never count a report twice.
        self._stride = -(-monitor.window // monitor.every) * monitor.every
        lag, longest = lag_of(monitor), 2 * HORIZON * self._stride
        self._reach = min(lag, longest) if self._lagged else longest  # clear of its own baseline
        self._memory = max(lag, longest)
        self._new_normal_after = max(lag, HORIZON * self._stride) if lag else None
        self._tracks: OrderedDict[str, _Track] = OrderedDict()  # least recently seen first

    def judge(self, window: Window, segments: int) -> Verdict:
        """Take in a window that is one of `segments` to end at this time."""
        track = self._track(window)
        if self._lagged:
            window = track.echo.cancel(window, in_incident=track.incident is not None)
        if track.incident is None:
            verdict = self._watch(track, window, self._budget / segments)
        else:
            verdict = self._follow(track, track.incident, window)
        if self._lagged and track.incident:
            track.echo.record(window, track.incident.began)
        return verdict

    def _track(self, window: Window) -> _Track:
        tracks = self._tracks
        while tracks and next(iter(tracks.values())).seen < window.end - self._memory:
            tracks.popitem(last=False)
        track = tracks.get(window.segment) or tracks.setdefault(window.segment, _Track())
        tracks.move_to_end(window.segment)
        track.seen = window.end
        return track

    def _watch(self, track: _Track, window: Window, budget: float) -> Verdict:
        """Open an incident if the strongest pool that ends with this window is significant."""
        evidence = self._evidence.measure(window, budget / MAX_POOLS)
        if evidence is None:
            return Verdict(None, budget, 0)
        pools, earlier = self._pool(track.pools, window, evidence)
        threshold = budget / len(pools.lengths)
        strengths = self._evidence.strengths(pools.sums, earlier, window)
        for best in strengths.argsort(kind="stable")[::-1]:  # Of equals, the shortest comes first.
            pvalue = self._evidence.pvalue(pools.sums[best], earlier[best], window, threshold)
            if pvalue is not None:
                break
        else:
            return Verdict(None, threshold, 0)
        if pvalue > threshold:
            return Verdict(pvalue, threshold, pools.lengths[best])
        track.pools = Pools()
        track.incident = Incident(
            id=window.id,
            began=pools.starts[best],
            opened=window.end,
            confirmed=window.end,
            pace=pace_of(pools.sums[best], pvalue),
            normal=earlier[best],
            fresh=np.zeros_like(evidence),
        )
        return Verdict(pvalue, threshold, pools.lengths[best], track.incident, "opened")

    def _pool(self, pools: Pools, window: Window, evidence: Floats) -> tuple[Pools, Floats]:
        """The pools that end with this window, and for each the evidence from before it."""
        pools.forget(before=window.end - self._reach)
        if window.start % self._stride == 0:
            pools.add(window.start, evidence)
            return pools, pools.sums[0] - pools.sums
        alone = Pools()  # It overlaps the latest pooled window.
        alone.add(window.start, evidence)
        earlier = pools.sums[:1] - pools.sums[-1:] if pools.lengths else np.zeros_like(alone.sums)
        return alone, earlier

    def _follow(self, track: _Track, incident: Incident, window: Window) -> Verdict:
        """Continue or end the open incident."""
        pvalue, level = None, CONFIRM_LEVEL
        evidence = None if window.start % self._stride else self._evidence.measure(window, level)
        if evidence is not None:
            incident.add(evidence)
            pvalue = self._evidence.pvalue(incident.fresh, incident.normal, window, level)
        fresh, length = incident.fresh, incident.fresh_windows
        if pvalue is not None and pvalue <= level:
            incident.confirm(pvalue, window.end)
            limit = self._new_normal_after
            ended = limit is not None and window.end - incident.opened >= limit
        else:
            stale = window.end - incident.confirmed >= self._memory
            ended = stale or (pvalue is not None and incident.overdue)
        if ended:
            track.incident = None
            if self._rolling and length:  # The next window needs something to be compared with.
                track.pools.add(window.start, fresh)
        return Verdict(pvalue, level, length, incident, "ended" if ended else "continues")

    def state(self) -> Iterator[list[Any]]:
        """What `restore` needs."""
        for segment, track in self._tracks.items():
            incident = track.incident and vars(track.incident)
            yield [segment, track.seen, vars(track.pools), vars(track.echo), incident]

    def restore(self, state: list[list[Any]]) -> None:
        """Take up a saved state."""
        self._tracks = OrderedDict(
            (segment, _Track(seen, Pools(**pools), Echo(**echo), incident and Incident(**incident)))
            for segment, seen, pools, echo, incident in state
        )
