"""What was not counted: exact totals, and a bounded sample of the lines."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ldpstream.limits import MAX_REJECTED_LINES

Line = dict[str, Any]


class Place(NamedTuple):
    """Where a block or a message came from."""

    source: str
    offset: int | None = None  # of a block in a file, or of a message in a partition
    partition: int | None = None
    message_id: str | None = None


def rejected_line(reason: str, detail: str, place: Place, count: int = 1, **more: Any) -> Line:
    """One line of the rejected output, standing for `count` reports."""
    line = {"reason": reason, "detail": detail, "count": count, **place._asdict(), **more}
    return {key: value for key, value in line.items() if value is not None}


def overflow_line(reason: str, count: int) -> Line:
    """The line that stands for the reports that did not fit in the sample."""
    detail = f"{count:,} more for this reason, which are counted but not listed"
    return rejected_line(reason, detail, Place("various"), count, unlisted=True)


def _position(line: Line) -> tuple[str, int, int, str, int]:
    return (
        line["source"],
        line.get("partition", 0),
        line.get("offset", 0),
        line.get("message_id", ""),
        line.get("record", 0),
    )


@dataclass
class Rejections:
    """Counts by reason, with the first lines of each. Any order of merging gives the same."""

    counts: Counter[str] = field(default_factory=Counter)
    sample: dict[str, list[Line]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.counts)

    def add(self, reason: str, count: int, lines: Iterable[Line]) -> None:
        """Record `count` reports, of which `lines` lists some or all."""
        self.counts[reason] += count
        kept = self.sample.setdefault(reason, [])
        kept.extend(lines)
        if len(kept) > 2 * MAX_REJECTED_LINES:
            self.sample[reason] = self.first(reason)

    def add_line(self, line: Line) -> None:
        """Record the reports that one line stands for."""
        self.add(line["reason"], line["count"], [] if "unlisted" in line else [line])

    def merge(self, other: "Rejections") -> None:
        """Take in another's counts and lines."""
        for reason, count in other.counts.items():
            self.add(reason, count, other.sample[reason])

    def first(self, reason: str, limit: int = MAX_REJECTED_LINES) -> list[Line]:
        """The sampled lines of one reason, in the order of their places."""
        return sorted(self.sample[reason], key=_position)[:limit]

    def lines(self, limit: int = MAX_REJECTED_LINES) -> Iterator[Line]:
        """Lines whose `count` fields add up to the exact totals."""
        for reason, count in sorted(self.counts.items()):
            listed = self.first(reason, limit)
            yield from listed
            if unlisted := count - sum(line["count"] for line in listed):
                yield overflow_line(reason, unlisted)
