"""A table's rows as a metric sees them: a true value, a time and a segment."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldpstream import limits
from ldpstream.config import Config
from ldpstream.errors import InputError, UsageError
from ldpstream.tabular.batch import Batch
from ldpstream.tabular.event_times import TimeReader
from ldpstream.tabular.labels import LabelReader, SegmentReader
from ldpstream.tabular.source import Table
from ldpstream.text import Vocabulary, show


class Rows(NamedTuple):
    """Arrays of one length."""

    values: NDArray[np.int64]  # indices into the metric's domain
    times: NDArray[np.int64]
    segments: NDArray[np.object_]


class RowReader:
    """Interprets a table for one metric. `other` holds the catch-all labels."""

    def __init__(self, config: Config, metric: str, table: Table, other: Sequence[str]) -> None:
        domain, allowed = config.metrics[metric].domain, config.segments.get(metric)
        if len(table.value_columns) != len(domain.axes):
            count = "twice, for its rows and then its columns" if domain.rows else "once"
            raise UsageError(f"metric {show(metric)} needs --column {count}")
        if table.segment_column is None and allowed is not None and "" not in allowed:
            raise UsageError(f"metric {show(metric)} lists its segments: pass --segment-column")
        self._table = table
        self._shape = domain.shape
        self._labels = dict(
            zip(table.value_columns, _label_readers(domain.axes, other), strict=True)
        )
        self._times = TimeReader(table.times, self._reread_times)
        most = min(limits.MAX_SEGMENTS, limits.MAX_SEGMENT_CELLS // domain.size)
        self._segments = SegmentReader(allowed, most)

    def read(self, size: int) -> Iterator[Rows]:
        """All rows, `size` at a time, however the file is laid out."""
        pending: list[Rows] = []
        for part in self._parts():
            pending.append(part)
            count = sum(len(rows.values) for rows in pending)
            if count >= size:
                joined, whole = _join(pending), count - count % size
                yield from (_slice(joined, at, at + size) for at in range(0, whole, size))
                pending = [_slice(joined, whole, count)] if whole < count else []
        if pending:
            yield _join(pending)

    def notes(self) -> Iterator[str]:
        """What was assumed about the rows so far."""
        for name, reader in self._labels.items():
            if reader.caught:
                examples = ", ".join(text for text, _ in reader.examples.most_common(5))
                cells = f"{reader.caught:,} cell(s) of {show(name)}"
                yield f"{cells} went to the catch-all, such as {examples}"
        if self._times.assumed_utc:
            yield (
                f"{self._times.assumed_utc:,} time(s) have no zone and were read as UTC: "
                "pass --timezone if they are local"
            )

    def _parts(self) -> Iterator[Rows]:
        try:
            for batch in self._table.batches():
                if len(batch.columns[self._table.time_column]):
                    yield self._interpret(batch)
        except (InputError, UsageError) as error:
            raise type(error)(f"{self._table.path}: {error}") from None

    def _interpret(self, batch: Batch) -> Rows:
        with batch.reading(self._table.time_column) as column:
            times = self._times.read(column)
        indices = []
        for name, reader in self._labels.items():
            with batch.reading(name) as column:
                indices.append(reader.read(column))
        if self._table.segment_column is None:
            segments = np.full(len(times), "", object)
        else:
            with batch.reading(self._table.segment_column) as column:
                segments = self._segments.read(column)
        return Rows(np.asarray(np.ravel_multi_index(indices, self._shape)), times, segments)

    def _reread_times(self) -> Iterator[pa.Array]:
        if self._table.path.is_file():  # A pipe can be read only once.
            yield from (batch.columns[self._table.time_column] for batch in self._table.batches())


def _label_readers(axes: Iterable[Sequence[str]], other: Sequence[str]) -> list[LabelReader]:
    """A reader for each axis, with the first of `other` that is among its labels."""
    vocabularies = [Vocabulary(axis) for axis in axes]
    for label in other:
        if all(known.find(label) is None for known in vocabularies):
            hint = Vocabulary(name for known in vocabularies for name in known.names).hint(label)
            raise UsageError(f"--other {show(label)} must be one of the metric's labels: {hint}")
    return [
        LabelReader(known, next((i for i in map(known.find, other) if i is not None), None))
        for known in vocabularies
    ]


def _join(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _slice(rows: Rows, start: int, stop: int) -> Rows:
    return Rows(rows.values[start:stop], rows.times[start:stop], rows.segments[start:stop])
