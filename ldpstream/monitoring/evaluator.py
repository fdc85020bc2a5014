"""Panes in, decisions out, for all the monitors and segments of one metric."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

from ldpstream.config.model import Config, Monitor
from ldpstream.errors import UsageError
from ldpstream.mechanisms import Summary
from ldpstream.monitoring import snapshot
from ldpstream.monitoring.alarm import Alarm
from ldpstream.monitoring.decisions import Decision, decide
from ldpstream.monitoring.panes import History, Pane
from ldpstream.monitoring.windows import Assembler, lag_of, next_end
from ldpstream.times import format_time

References = Mapping[str, Mapping[str, Summary]]

_BEFORE_ALL = -(2**62)


class Evaluator:
    """Decides each window once. Batch runs make one call to `advance` and live runs make many.

    The decisions do not depend on how the calls are cut, nor on a `dump` and `load` between
    them. `references` holds the stored baselines, by monitor and then by segment.
    """

    def __init__(self, config: Config, metric: str, references: References | None = None) -> None:
        self.time = _BEFORE_ALL  # Every window that ends by now is decided.
        self._metric = metric
        self._mechanism = config.metrics[metric]
        self._monitors = config.monitors_of(metric)
        self._pane = config.pane(metric)
        self._assemblers = {
            monitor.name: Assembler(monitor, (references or {}).get(monitor.name, {}))
            for monitor in self._monitors
        }
        self._latest: int | None = None  # the start of the newest pane
        self._history = History(self._mechanism)
        self._alarms = {
            monitor.name: Alarm(monitor, self._mechanism)
            for monitor in self._monitors
            if monitor.false_alarm_every is not None
        }

    def advance(self, panes: Iterable[Pane], until: int) -> Iterator[Decision]:
        """Take in panes, sorted by start, and decide every window that ends by `until`.

        No pane that ends by `until` may come later. Windows without reports are passed over, and
        the rest come in order of end, monitor and segment. Nothing happens until the result is
        iterated, and it must be exhausted before the evaluator is used again.
        """
        for pane in panes:
            start = pane.start - pane.start % self._pane
            self._check(pane, start, until)
            if start > self.time:
                yield from self._decide_until(start)
            if pane.summary.n:
                self._history.add(pane.segment, start, pane.summary)
                self._latest = start
        if until > self.time:
            yield from self._decide_until(until)

    def next_due(self) -> int | None:
        """The earliest end of a window that holds reports and is undecided."""
        if self._latest is None:
            return None
        ends = ((next_end(monitor, self.time), monitor.window) for monitor in self._monitors)
        return min((end for end, window in ends if end - window <= self._latest), default=None)

    def dump(self) -> bytes:
        """The state, whose size does not grow with the length of the run."""
        return snapshot.pack(
            {
                "layout": self._layout(),
                "time": self.time,
                "latest": self._latest,
                "history": list(self._history.state()),
                "alarms": [list(alarm.state()) for alarm in self._alarms.values()],
            }
        )

    @classmethod
    def load(
        cls, config: Config, metric: str, data: bytes, references: References | None = None
    ) -> Self:
        """Carry on from a `dump`."""
        evaluator = cls(config, metric, references)
        state = snapshot.unpack(data)
        if state["layout"] != evaluator._layout():
            raise UsageError(
                f"the saved state of metric {metric!r} is for another mechanism or other "
                "monitors: restore the monitor file that it was saved with, or start afresh"
            )
        evaluator.time, evaluator._latest = state["time"], state["latest"]
        evaluator._history.restore(state["history"])
        for alarm, saved in zip(evaluator._alarms.values(), state["alarms"], strict=True):
            alarm.restore(saved)
        return evaluator

    def _layout(self) -> list[Any]:
        """What gives the saved numbers their meaning."""
        return [
            self._mechanism.fingerprint,
            *(
                [m.name, m.test, m.window, m.every, lag_of(m), m.name in self._alarms]
                for m in self._monitors
            ),
        ]

    def _check(self, pane: Pane, start: int, until: int) -> None:
        if pane.metric != self._metric or pane.summary.mechanism != self._mechanism:
            problem = f"is not of metric {self._metric!r} and its mechanism"
        elif pane.end > start + self._pane:
            problem = "is too coarse for the windows of the monitors"
        elif start + self._pane <= self.time:
            problem = "is out of order: its windows are already decided"
        elif pane.end > until:
            problem = "ends after `until`"
        else:
            return
        raise ValueError(f"the pane at {format_time(pane.start)} {problem}")

    def _decide_until(self, time: int) -> Iterator[Decision]:
        while (end := self.next_due()) is not None and end <= time:
            for monitor in self._monitors:
                if next_end(monitor, self.time) == end:
                    yield from self._decide(monitor, end)
            self.time = end
        self.time = time
        needed = (next_end(m, time) - m.window - lag_of(m) for m in self._monitors)
        self._history.forget(before=min(needed, default=time))

    def _decide(self, monitor: Monitor, end: int) -> Iterator[Decision]:
        windows = self._assemblers[monitor.name].windows(self._history, end)
        alarm = self._alarms.get(monitor.name)
        for window in windows:
            yield decide(window, alarm.judge(window, len(windows)) if alarm else None)
