"""Keeps an incident from ringing again one lag later, when it has become the baseline."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ldpstream.mechanisms.arrays import Floats
from ldpstream.monitoring.evidence import as_summary, as_vector
from ldpstream.monitoring.windows import Window, lag_of


@dataclass
class Echo:
    """One segment's incidents within the last lag, and the baseline of each window in that time.

    A window of an incident hands its own baseline on to the window one lag later. Every window's
    is kept, since an incident can turn out to have begun long before it opened.
    """

    spans: list[list[int]] = field(default_factory=list)  # start and end, oldest first
    starts: list[int] = field(default_factory=list)
    baselines: list[Floats] = field(default_factory=list)  # of the windows at `starts`

    def cancel(self, window: Window, in_incident: bool) -> Window:
        """The window with a stand-in for a baseline that an incident touches.

        The stand-in may itself be what was abnormal, so it cannot open an incident alone. Once one
        is open, the stand-in takes the baseline's place.
        """
        monitor = window.monitor
        start = window.start - lag_of(monitor)
        while self.spans and self.spans[0][1] <= start:
            del self.spans[0]
        while self.starts and self.starts[0] + monitor.every <= start:
            del self.starts[0], self.baselines[0]
        touched = any(first < start + monitor.window for first, _ in self.spans)
        if not (touched and self.starts and self.starts[0] <= start):
            return window
        stand_in = as_summary(window.summary.mechanism, self.baselines[0])
        if in_incident or window.baseline is None:
            return replace(window, baseline=stand_in)
        return replace(window, stand_in=stand_in)

    def record(self, window: Window, began: int | None) -> None:
        """Note a window, and when its incident began if it has one."""
        if window.baseline is not None:
            self.starts.append(window.start)
            self.baselines.append(as_vector(window.stand_in or window.baseline))
        if began is not None:
            start = began - window.monitor.window  # The window before may have held some of it.
            if self.spans and self.spans[-1][0] == start:
                self.spans.pop()
            self.spans.append([start, window.end])

    def state(self) -> list[Any]:
        """What `restore` needs."""
        return [self.spans, np.array(self.starts, np.int64), np.array(self.baselines)]

    @classmethod
    def restore(cls, state: list[Any]) -> Self:
        """Take up a saved state."""
        spans, starts, baselines = state
        return cls(spans, starts.tolist(), list(baselines))
