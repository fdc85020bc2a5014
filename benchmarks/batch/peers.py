"""What `ldpstream run` is measured against."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import apache_beam as beam
import fastavro
import numpy as np
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

from benchmarks.batch.cases import Case


class _SumEach(beam.CombineFn):
    """Adds one report at a time, with no validation. The last entry is n."""

    def __init__(self, payload: str, size: int) -> None:
        self._payload, self._size = payload, size

    def create_accumulator(self) -> Any:
        return np.zeros(self._size + 1, float if self._payload == "values" else np.int64)

    def add_input(self, sums: Any, report: Any) -> Any:
        if self._payload == "category":
            sums[report] += 1
        elif self._payload == "bits":
            sums[:-1] += np.unpackbits(np.frombuffer(report, np.uint8), None, self._size, "little")
        else:
            sums[:-1] += report
        sums[-1] += 1
        return sums

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        return sum(accumulators)

    def extract_output(self, sums: Any) -> int:
        return int(sums[-1])


def stock_beam_seconds(case: Case, folder: Path, reports: int) -> float:
    """The per-record pipeline alone: without Python's start-up, tests or output."""
    payload, every = case.mechanism.payload, 60 * case.every_minutes

    def keyed(report: Any) -> Any:
        pair = (report["metric"], report["segment"]), report[payload]
        return window.TimestampedValue(pair, report["event_time"].timestamp())

    windows = window.FixedWindows(3600) if every == 3600 else window.SlidingWindows(3600, every)
    pipeline = beam.Pipeline(runner="FnApiRunner")
    summed = (
        pipeline
        | beam.io.ReadFromAvro(str(folder / "*.avro"))
        | beam.Map(keyed)
        | beam.WindowInto(windows)
        | beam.CombinePerKey(_SumEach(payload, case.size))
        | beam.Values()
        | "Unwindow" >> beam.WindowInto(window.GlobalWindows())
        | beam.CombineGlobally(sum)
    )
    assert_that(summed, equal_to([reports * 3600 // every]))
    began = time.perf_counter()
    pipeline.run().wait_until_finish()
    return time.perf_counter() - began


def block_reading_seconds(folder: Path) -> float:
    """Reading and decompressing every block with fastavro, and decoding nothing."""
    began = time.perf_counter()
    for path in folder.iterdir():
        with path.open("rb") as file:
            for _ in fastavro.block_reader(file):
                pass
    return time.perf_counter() - began
