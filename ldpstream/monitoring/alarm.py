"""`false_alarm_every`: a budget of false pages for a monitor, while evidence accumulates.

Each window end has `every / false_alarm_every` to spend. That is split evenly over the segments
present, and then over each one's pools or, in an incident, spent on one test for a far larger
change. The expected number of false alarms is at most the sum of the levels spent, however the
tests depend on each other.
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
from ldpstream.monitoring.evidence import AgainstEarlier, AgainstLag, Dependence, evidence_for
from ldpstream.monitoring.incident import CONFIRM_LEVEL, SETTLING_WINDOWS, Incident, pace_of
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
    calm: int | None = None  # the end of the last window with no hint of a change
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
        self._can_supersede = not isinstance(self._evidence, Dependence)  # Its tables do not add.
        # Only windows this far apart are pooled, so that sliding ones never count a report twice.
        self._stride = -(-monitor.window // monitor.every) * monitor.every
        lag, longest = lag_of(monitor), 2 * HORIZON * self._stride
        self._reach = min(lag, longest) if self._lagged else longest  # clear of its own baseline
        self._memory = max(lag, longest)
        # After a lag the same stand-ins come round again, and their noise would pass for evidence.
        self._stale_after = max(lag, 2 * self._stride) if self._lagged else self._memory
        self._new_normal_after = max(lag, HORIZON * self._stride) if lag else None
        self._tracks: OrderedDict[str, _Track] = OrderedDict()  # least recently seen first

    def judge(self, window: Window, segments: int) -> Verdict:
        """Take in a window that is one of `segments` to end at this time."""
        track, budget = self._track(window), self._budget / segments
        if self._lagged:
            window = track.echo.cancel(window, in_incident=track.incident is not None)
        if (incident := track.incident) is None:
            verdict = self._watch(track, window, budget)
        else:
            verdict = self._supersede(incident, window, budget) or self._follow(
                track, incident, window
            )
        track.incident = None if verdict.state == "ended" else verdict.incident
        if self._lagged:
            track.echo.record(window, track.incident.began if track.incident else None)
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
        length, began = pools.lengths[best], pools.starts[best]
        if pvalue > threshold:
            if pvalue > CONFIRM_LEVEL:
                track.calm = window.end
            return Verdict(pvalue, threshold, length)
        if length == 1 and track.calm is not None:  # A sliding window is mostly old news.
            began = max(began, track.calm)
        track.pools = Pools()
        incident = self._open(window, began, pools.sums[best], earlier[best], pvalue)
        return Verdict(pvalue, threshold, length, incident, "opened")

    def _is_pooled(self, window: Window) -> bool:
        return window.start % self._stride == 0

    def _pool(self, pools: Pools, window: Window, evidence: Floats) -> tuple[Pools, Floats]:
        """The pools that end with this window, and for each the evidence from before it."""
        pools.forget(before=window.end - self._reach)
        if self._is_pooled(window):
            pools.add(window.start, evidence)
            return pools, pools.sums[0] - pools.sums
        alone = Pools()  # It overlaps the latest pooled window.
        alone.add(window.start, evidence)
        earlier = pools.sums[:1] - pools.sums[-1:] if pools.lengths else np.zeros_like(alone.sums)
        return alone, earlier

    def _open(
        self,
        window: Window,
        began: int,
        pool: Floats,
        normal: Floats,
        pvalue: float,
        supersedes: str | None = None,
    ) -> Incident:
        incident = Incident(
            id=window.id,
            began=began,
            opened=window.end,
            confirmed=window.end,
            pace=pace_of(pool, pvalue),
            normal=normal,
            shown=pool,
            fresh=np.zeros_like(pool),
            overlaps=not self._is_pooled(window),
            supersedes=supersedes,
        )
        self._describe(incident, pool, window)
        return incident

    def _describe(self, incident: Incident, latest: Floats, window: Window) -> None:
        whole, part = (
            self._evidence.test(pool, incident.normal, window, window.monitor.alpha)
            for pool in (incident.shown, latest)
        )
        incident.describe(window.summary.mechanism.domain.labels, whole, part)

    def _supersede(self, incident: Incident, window: Window, budget: float) -> Verdict | None:
        """Open a new incident if this window's change dwarfs that of a settled one."""
        settled = window.end - incident.opened >= SETTLING_WINDOWS * self._stride
        if not (settled and self._can_supersede):
            return None
        if (evidence := self._evidence.measure(window, budget)) is None:
            return None
        now = self._evidence.test(evidence, incident.normal, window, budget)
        if now.pvalue is None or now.pvalue > budget:
            return None
        if not (now.differences and incident.is_dwarfed_by(now.differences)):
            return None
        larger = self._open(
            window, window.start, evidence, incident.normal, now.pvalue, incident.id
        )
        return Verdict(now.pvalue, budget, 1, larger, "opened")

    def _follow(self, track: _Track, incident: Incident, window: Window) -> Verdict:
        """Continue or end the open incident."""
        pvalue, level, pooled = None, CONFIRM_LEVEL, self._is_pooled(window)
        # A rolling alarm can only start again from a pooled window, so it ends on one.
        evidence = self._evidence.measure(window, level) if pooled or not self._rolling else None
        if evidence is not None and pooled:
            incident.add(evidence)
            pvalue = self._evidence.pvalue(incident.fresh, incident.normal, window, level)
        elif evidence is not None:
            alone = self._evidence.pvalue(evidence, incident.normal, window, level)
            if alone is not None and incident.glimpse(evidence, alone):
                return Verdict(alone, level, 1, incident, "ended")
        fresh, length = incident.fresh, incident.fresh_windows
        if pvalue is not None and pvalue <= level:
            incident.confirm(pvalue, window.end)
            self._describe(incident, fresh, window)
            limit = self._new_normal_after
            ended = limit is not None and window.end - incident.opened >= limit
        else:
            stale = window.end - incident.confirmed >= self._stale_after
            ended = stale or (pvalue is not None and incident.overdue)
        if ended and self._rolling and length:  # The next window needs something to compare with.
            track.pools.add(window.start, fresh)
        return Verdict(pvalue, level, length, incident, "ended" if ended else "continues")

    def state(self) -> Iterator[list[Any]]:
        """What `restore` needs."""
        for segment, track in self._tracks.items():
            incident = track.incident and vars(track.incident)
            yield [segment, track.seen, track.calm, vars(track.pools), track.echo.state(), incident]

    def restore(self, state: list[list[Any]]) -> None:
        """Take up a saved state."""
        self._tracks.clear()
        for segment, seen, calm, pools, echo, incident in state:
            self._tracks[segment] = _Track(
                seen, calm, Pools(**pools), Echo.restore(echo), incident and Incident(**incident)
            )
