"""An open incident, and when to call it over."""

from dataclasses import dataclass

import numpy as np

from ldpstream.mechanisms.arrays import Floats
from ldpstream.monitoring.evidence import surprise

CONFIRM_LEVEL = 0.01  # far laxer than the level that opens an incident: this is the hysteresis
PATIENCE = 7
MIN_QUIET_WINDOWS = 2
_PACE_MEMORY = 8  # confirmations


@dataclass
class Incident:
    """A change that has been announced, and that fresh reports must keep confirming.

    Each confirmation discards the evidence behind it, so the past cannot hold an incident open.
    `pace` is how many reports a confirmation has been taking, and the incident is over when
    `PATIENCE` times that many bring none. A gross shift therefore ends two windows after it
    stops, and a faint one is given the time it needs to show again. Counting reports, not
    windows, keeps a slow night from passing for a recovery.
    """

    id: str
    began: int
    opened: int
    confirmed: int  # the end of the last window that showed the change
    pace: float
    normal: Floats  # the evidence from before the change
    fresh: Floats  # the evidence since `confirmed`
    fresh_windows: int = 0
    confirmations: int = 1

    def add(self, evidence: Floats) -> None:
        """Take in one more window."""
        self.fresh = self.fresh + evidence
        self.fresh_windows += 1

    def confirm(self, pvalue: float, time: int) -> None:
        """Note that the fresh evidence shows the change, and start again."""
        self.confirmations = min(self.confirmations + 1, _PACE_MEMORY)
        self.pace += (pace_of(self.fresh, pvalue) - self.pace) / self.confirmations
        self.confirmed = time
        self.fresh = np.zeros_like(self.fresh)
        self.fresh_windows = 0

    @property
    def overdue(self) -> bool:
        """Whether a change that was still there would have been confirmed by now."""
        return self.fresh_windows >= MIN_QUIET_WINDOWS and self.fresh[0] >= PATIENCE * self.pace


def pace_of(pool: Floats, pvalue: float) -> float:
    """The reports needed to reach `CONFIRM_LEVEL`, since surprise grows in step with them."""
    return float(pool[0]) * surprise(CONFIRM_LEVEL) / surprise(min(pvalue, CONFIRM_LEVEL))
