"""The reader's write-ahead journal.

What a live reader does depends on timing: which reports are late, when a partition is idle. So
each *step* of reading is stored, as sums, before the pipeline sees it. A runner that goes back
to a checkpoint gets the very same steps again, and one that keeps no state starts from their
total. Either way every window is rebuilt exactly, and nothing is read from the input twice.
"""

import base64
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ldpstream import files
from ldpstream.config import Config
from ldpstream.errors import LdpstreamError
from ldpstream.ingest.rejections import Line
from ldpstream.ingest.tally import Partial
from ldpstream.live.feed import Positions
from ldpstream.mechanisms.summary import add_sums
from ldpstream.store import OutputFolder
from ldpstream.store.progress import decided_until

CHECKPOINT_STEPS = 1200  # How far back a checkpoint may be: over five minutes of steady traffic.
_STEPS_PER_BASE = 50
_BASE = "journal/base.json"


@dataclass(frozen=True)
class Step:
    """What one stretch of reading found, and where it left the reader."""

    number: int = 0
    watermark: int = 0
    read: int = 0
    partials: list[Partial] = field(default_factory=list)
    rejected: list[Line] = field(default_factory=list)
    positions: Positions = field(default_factory=dict)  # those that changed
    state: dict[str, Any] = field(default_factory=dict)

    def to_record(self) -> dict[str, Any]:
        sums = b"".join(partial.sums.astype("<i8").tobytes() for partial in self.partials)
        return {
            **vars(self),
            "partials": [[*partial[:-1], len(partial.sums)] for partial in self.partials],
            "sums": base64.b64encode(zlib.compress(sums, 1)).decode(),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Step":
        sums = np.frombuffer(zlib.decompress(base64.b64decode(record.pop("sums"))), "<i8")
        partials = []
        for metric, segment, start, n, size in record["partials"]:
            partials.append(Partial(metric, segment, start, n, sums[:size]))
            sums = sums[size:]
        return cls(**{**record, "partials": partials})


class Journal:
    """The latest steps, a file each, and a base that stands for all the steps up to some point."""

    def __init__(self, folder: OutputFolder, config: Config, kept_steps: int) -> None:
        self._folder, self._kept_steps = folder, kept_steps
        self._lengths = config.pane_lengths()
        self.last = Step()
        self.positions: Positions = {}
        self._sums: dict[tuple[str, str, int], Partial] = {}
        if base := folder.read_record(_BASE):
            self._take(Step.from_record(base))
        while record := folder.read_record(_name(self.last.number + 1)):
            self._take(Step.from_record(record))

    def is_current(self) -> bool:
        """False if another worker has written steps since this was loaded."""
        return not files.exists(self._folder.private(_name(self.last.number + 1)))

    def total(self) -> Step:
        """One step that stands for all so far, less the panes known to be written out."""
        last, sums = self.last, list(self._sums.values())
        return Step(last.number, last.watermark, 0, sums, last.rejected, self.positions, last.state)

    def open_segments(self) -> Iterator[tuple[str, str]]:
        """The metrics and segments that have a pane open."""
        for metric, segment, start in self._sums:
            if start + self._lengths[metric] > self.last.watermark:
                yield metric, segment

    def closed(self) -> dict[str, list[tuple[int, int]]]:
        """By metric, the end and the number of reports of each closed pane not known to be out."""
        counts: dict[str, Counter[int]] = defaultdict(Counter)
        for metric, _, start, n, _ in self._sums.values():
            if (end := start + self._lengths[metric]) <= self.last.watermark:
                counts[metric][end] += n
        return {metric: list(by_end.items()) for metric, by_end in counts.items()}

    def step(self, number: int) -> Step:
        """A stored step."""
        record = self._folder.read_record(_name(number))
        if record is None:
            raise LdpstreamError(
                f"this checkpoint or savepoint needs step {number}, which the journal in "
                f"{self._folder.path} does not have (it ends at {self.last.number}). Start the job "
                "without it: the output folder holds all that is needed to carry on"
            )
        return Step.from_record(record)

    def append(self, step: Step) -> None:
        """Store the next step."""
        self._folder.write_record(_name(step.number), step.to_record())
        self._take(step)
        if step.number % _STEPS_PER_BASE == 0:
            self._rebase()

    def _take(self, step: Step) -> None:
        self.last = step
        for key, position in step.positions.items():
            self.positions[key] = position
            if position is None:
                del self.positions[key]
        for partial in step.partials:
            if known := self._sums.get(partial[:3]):
                sums = add_sums(known.sums, partial.sums)
                partial = partial._replace(n=known.n + partial.n, sums=sums)
            self._sums[partial[:3]] = partial._replace(sums=partial.sums.copy())

    def _rebase(self) -> None:
        written = {metric: decided_until(self._folder, metric) for metric in self._lengths}
        self._sums = {
            key: partial
            for key, partial in self._sums.items()
            if partial.start + self._lengths[partial.metric] > written[partial.metric]
        }
        self._folder.write_record(_BASE, self.total().to_record())
        oldest = self.last.number - self._kept_steps
        stale = range(max(1, oldest - 2 * _STEPS_PER_BASE), oldest)
        files.delete([self._folder.private(_name(number)) for number in stale])


def _name(number: int) -> str:
    return f"journal/{number:012}.json"
