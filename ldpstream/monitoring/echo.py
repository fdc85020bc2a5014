"""Keeps an incident from ringing again one lag later, when it has become the baseline."""

from dataclasses import dataclass, field, replace

from ldpstream.mechanisms.arrays import Floats
from ldpstream.monitoring.evidence import as_summary, as_vector
from ldpstream.monitoring.windows import Window, lag_of


@dataclass
class Echo:
    """One segment's incidents within the last lag, and the baselines that their windows had.

    A window of an incident hands its own baseline on to the window one lag later.
    """

    spans: list[list[int]] = field(default_factory=list)  # start and end, oldest first
    starts: list[int] = field(default_factory=list)
    baselines: list[Floats] = field(default_factory=list)  # of the windows at `starts`

    def cancel(self, window: Window, in_incident: bool) -> Window:
        """The window with a stand-in for a baseline that an incident touches, or with no baseline.

        The stand-in may itself be what was abnormal, so it cannot open an incident alone. Once one
        is open, the stand-in takes the baseline's place.
        """
        monitor = window.monitor
        start = window.start - lag_of(monitor)
        while self.spans and self.spans[0][1] <= start:
            del self.spans[0]
        while self.starts and self.starts[0] + monitor.every <= start:
            del self.starts[0], self.baselines[0]
        if self.starts and self.starts[0] <= start:
            stand_in = as_summary(window.summary.mechanism, self.baselines[0])
            if in_incident or window.baseline is None:
                return replace(window, baseline=stand_in)
            return replace(window, stand_in=stand_in)
        if self.spans and self.spans[0][0] < start + monitor.window:
            return replace(window, baseline=None)
        return window

    def record(self, window: Window, began: int) -> None:
        """Note a window of the incident that began at a time."""
        start = began - window.monitor.window  # The window before may have held the first of it.
        if self.spans and self.spans[-1][0] == start:
            self.spans.pop()
        self.spans.append([start, window.end])
        if window.baseline is not None:
            self.starts.append(window.start)
            self.baselines.append(as_vector(window.stand_in or window.baseline))
