"""A first pass over a series: exact counts and spans, and what is worth drawing."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ldpstream.report.findings import Finding
from ldpstream.report.spool import Series

STATES = ("alert", "incident", "quiet", "insufficient", "suspect")


class Survey:
    """What must be known of a whole series before it is thinned."""

    def __init__(self, series: Series) -> None:
        self._indices = series.monitor.indices
        self._movement: Counter[str] = Counter()
        self._total_shares = np.zeros(len(self._indices))
        self._edges: dict[str, list[int]] = {state: [] for state in STATES}
        self.counts: Counter[str] = Counter()
        self.slots: list[int] = []
        for window in series:
            self.last = window
            self.slots.append(series.monitor.slot(window))
            states = {window.state}
            if window.incident == "opened":
                states.add("incident")
            if not window.tested:
                states.add("insufficient")
            if window.suspect:
                states.add("suspect")
            for state in states:
                self._mark(state)
            for move in window.moved:
                self._movement[move.category] += 1
            self._total_shares[window.categories] += np.fmax(window.shares[:, 0], 0)

    def _mark(self, state: str) -> None:
        slot, edges = self.slots[-1], self._edges[state]
        self.counts[state] += 1
        if edges and edges[-1] == slot:
            edges[-1] += 1
        else:
            edges += (slot, slot + 1)

    def spans(self) -> dict[str, list[int]]:
        """Where each state holds: a number of slots without it, a number with it, and so on."""
        return {state: np.diff([0, *edges]).tolist() for state, edges in self._edges.items()}

    def stride(self, points: int) -> int:
        """The least power of two that gathers the windows into at most so many groups of slots."""
        slots, stride = np.array(self.slots), 1
        while len(np.unique(slots // stride)) > points:
            stride *= 2
        return stride

    def categories(self, findings: Sequence[Finding], limit: int) -> list[int]:
        """Those that the findings name first, then the most often moved, then the largest."""
        named = [move.category for finding in findings for move in finding.moved[:3]]
        often = [label for label, _ in self._movement.most_common(limit)]
        largest = np.argsort(-self._total_shares, kind="stable")[:limit].tolist()
        chosen = [self._indices[label] for label in named + often if label in self._indices]
        return list(dict.fromkeys(chosen + largest))[:limit]
