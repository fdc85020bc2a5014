"""Stored statistics: one Parquet row for each metric, segment and pane."""

import json
from collections.abc import Iterator
from functools import lru_cache
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ldpstream.errors import InputError
from ldpstream.mechanisms import Mechanism, Summary, mechanism_from_dict
from ldpstream.monitoring import Pane

FORMAT_VERSION = 1

_TIME = pa.timestamp("ms", tz="UTC")
_TEXT = pa.dictionary(pa.int32(), pa.string())
_SCHEMA = pa.schema(
    [
        ("metric", pa.string()),
        ("segment", pa.string()),
        ("window_start", _TIME),
        ("window_end", _TIME),
        ("n", pa.int64()),
        ("sums", pa.list_(pa.int64())),
        ("scale", pa.int64()),
        ("mechanism", _TEXT),
        ("format_version", pa.int32()),
    ]
)
_CELLS_PER_GROUP = 1 << 20


@lru_cache(maxsize=256)
def _describe(mechanism: Mechanism) -> str:
    return json.dumps(mechanism.to_dict())


@lru_cache(maxsize=256)
def _mechanism(description: str) -> Mechanism:
    return mechanism_from_dict(json.loads(description))


class StatisticsWriter:
    """Writes panes to a file, holding at most one row group in memory."""

    def __init__(self, file: BinaryIO) -> None:
        self._writer = pq.ParquetWriter(file, _SCHEMA, compression="zstd")
        self._held: list[Pane] = []
        self._cells = 0

    def write(self, pane: Pane) -> None:
        """Add a row."""
        self._held.append(pane)
        self._cells += len(pane.summary.sums) + 16
        if self._cells >= _CELLS_PER_GROUP:
            self._flush()

    def close(self) -> None:
        """Finish the Parquet file. The file object stays open."""
        self._flush()
        self._writer.close()

    def _flush(self) -> None:
        panes, self._held, self._cells = self._held, [], 0
        if not panes:
            return
        sums = [pane.summary.sums for pane in panes]
        offsets = np.cumsum([0, *map(len, sums)], dtype=np.int32)
        mechanisms = {pane.metric: pane.summary.mechanism for pane in panes}
        codes = {metric: code for code, metric in enumerate(mechanisms)}
        columns = [
            [pane.metric for pane in panes],
            [pane.segment for pane in panes],
            [pane.start for pane in panes],
            [pane.end for pane in panes],
            [pane.summary.n for pane in panes],
            pa.ListArray.from_arrays(offsets, np.concatenate(sums)),
            [pane.summary.mechanism.scale for pane in panes],
            pa.DictionaryArray.from_arrays(
                pa.array([codes[pane.metric] for pane in panes], pa.int32()),
                [_describe(mechanism) for mechanism in mechanisms.values()],
            ),
            [FORMAT_VERSION] * len(panes),
        ]
        self._writer.write_table(pa.table(columns, schema=_SCHEMA))


def read_statistics(file: BinaryIO, path: str) -> Iterator[Pane]:
    """The panes in a file."""
    try:
        for batch in pq.ParquetFile(file).iter_batches(batch_size=1024):
            yield from _panes(batch)
    except (pa.ArrowException, KeyError, ValueError) as error:
        raise InputError(f"{path} cannot be read as stored statistics: {error}") from error


def _panes(batch: pa.RecordBatch) -> Iterator[Pane]:
    if unknown := set(batch["format_version"].to_pylist()) - {FORMAT_VERSION}:
        raise ValueError(f"it has format version {unknown.pop()}, which needs a later ldpstream")
    described = batch["mechanism"].dictionary_encode()
    mechanisms = [_mechanism(text) for text in described.dictionary.to_pylist()]
    for metric, segment, start, end, n, sums, scale, code in zip(
        batch["metric"].to_pylist(),
        batch["segment"].to_pylist(),
        batch["window_start"].cast(_TIME).cast(pa.int64()).to_pylist(),
        batch["window_end"].cast(_TIME).cast(pa.int64()).to_pylist(),
        batch["n"].to_pylist(),
        batch["sums"],
        batch["scale"].to_pylist(),
        described.indices.to_pylist(),
        strict=True,
    ):
        if scale != mechanisms[code].scale:
            raise ValueError(f"the sums of {metric!r} are not in the mechanism's own units")
        summary = Summary(mechanisms[code], n, sums.values.to_numpy())
        yield Pane(metric, segment, start, end, summary)
