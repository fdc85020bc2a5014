"""Where a live run stands. The reader writes it, and the launcher shows it."""

import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ldpstream.monitoring import Pane
from ldpstream.store import OutputFolder, Totals
from ldpstream.times import format_time

_RECORD = "status.json"


@dataclass(frozen=True)
class Status:
    """The totals are those of the folder, over all its runs."""

    run: str = ""
    read: int = 0
    counted: int = 0
    reasons: dict[str, int] = field(default_factory=dict)
    watermark: int = 0
    lag: int | None = None  # messages or files still to read
    held_by: str | None = None  # a partition or file that keeps the watermark back
    rate: int | None = None  # reports a second
    closed: dict[str, list[tuple[int, int]]] = field(default_factory=dict)  # `Journal.closed`

    @classmethod
    def load(cls, folder: OutputFolder) -> "Status":
        return cls(**folder.read_record(_RECORD) or {})

    def save(self, folder: OutputFolder) -> None:
        folder.write_record(_RECORD, vars(self))

    @property
    def totals(self) -> Totals:
        return Totals(self.read, self.counted, self.reasons)

    def complete_until(self, metric: str, delivered: Iterable[Pane], after: int) -> int:
        """How far past `after` the runner has handed over exactly what the reader counted."""
        missing = Counter(dict(self.closed.get(metric, ())))
        for pane in delivered:
            missing[pane.end] -= pane.summary.n
        wrong = (end - 1 for end, count in missing.items() if count and end > after)
        return min([self.watermark, *wrong])

    def __str__(self) -> str:
        parts = [f"read {self.read:,}", f"rejected {self.totals.rejected:,}"]
        if self.rate is not None:
            watermark = format_time(self.watermark) if self.watermark else "none yet"
            watermark += f" (held by {self.held_by!r})" if self.held_by else ""
            lag = "unknown" if self.lag is None else f"{self.lag:,}"
            parts[:0] = [f"{self.rate:,}/s", f"watermark {watermark}", f"lag {lag}"]
        return " | ".join(parts)


@contextmanager
def status_line(folder: OutputFolder, run: str) -> Iterator[None]:
    """Show a run's status: in place on a terminal, and otherwise as a line every ten seconds."""
    ended = threading.Event()
    erase, end, seconds = ("\x1b[K", "\r", 1) if sys.stderr.isatty() else ("", "\n", 10)

    def show() -> None:
        while not ended.wait(seconds):
            status = Status.load(folder)
            line = status if status.run == run else "starting"
            print(f"{erase}{line}", end=end, file=sys.stderr, flush=True)

    threading.Thread(target=show, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        print(erase, end="", file=sys.stderr, flush=True)
