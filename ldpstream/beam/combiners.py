"""Associative, commutative CombineFns. They add integers, so every runner gives the same bits."""

from collections.abc import Iterable, Mapping
from typing import Any

import apache_beam as beam
import numpy as np
from numpy.typing import NDArray

from ldpstream.errors import InputError
from ldpstream.ingest.rejections import Line, Rejections
from ldpstream.limits import MAX_REJECTED_LINES
from ldpstream.mechanisms import Mechanism, Summary
from ldpstream.mechanisms.summary import add_sums

Sums = tuple[int, NDArray[np.int64] | None]  # n, and the sums once there are any


class AddSumsFn(beam.CombineFn):
    """Adds `(n, sums)` pairs: category counts, bit sums or fixed-point noise sums alike."""

    def create_accumulator(self) -> Any:
        return 0, None

    def add_input(self, accumulator: Any, element: Any) -> Any:
        return _add(accumulator, element)

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        merged: Sums = (0, None)
        for accumulator in accumulators:
            merged = _add(merged, accumulator)
        return merged

    def extract_output(self, accumulator: Any) -> Any:
        return accumulator


def _add(one: Sums, other: Sums) -> Sums:
    if one[1] is None or other[1] is None:
        return other if one[1] is None else one
    return one[0] + other[0], add_sums(one[1], other[1])


class SummarizeFn(AddSumsFn):
    """Combines one mechanism's reports into a `Summary`, with a table's marginals.

    An element is a report dict, one report or a batch as `mechanism.randomize` returns them, or
    a `Summary`. An invalid report is an error here; `SumReports` sets those aside instead.

    >>> from ldpstream import Exponential
    >>> mechanism = Exponential(epsilon=2.0, categories=["ok", "error"])
    >>> SummarizeFn(mechanism).apply([{"category": 1}, np.array([0, 0, 1])]).sums.tolist()
    [2, 2]
    """

    def __init__(self, mechanism: Mechanism) -> None:
        super().__init__()
        self._mechanism = mechanism

    def add_input(self, accumulator: Any, element: Any) -> Any:
        summary = self._summarize(element)
        return _add(accumulator, (summary.n, summary.sums))

    def extract_output(self, accumulator: Any) -> Summary:
        n, sums = accumulator
        return Summary.empty(self._mechanism) if sums is None else Summary(self._mechanism, n, sums)

    def _summarize(self, element: Any) -> Summary:
        mechanism = self._mechanism
        if isinstance(element, Summary):
            return Summary.empty(mechanism) + element  # The addition refuses another mechanism's.
        if isinstance(element, Mapping):
            if element.get("fingerprint") not in (None, mechanism.fingerprint):
                raise InputError(f"a report's fingerprint is not that of {mechanism!r}")
            if (payload := element.get(mechanism.payload)) is None:
                raise InputError(f"a {mechanism.name} report needs {mechanism.payload!r}")
            element = payload
        if isinstance(element, bytes):
            element = np.frombuffer(element, np.uint8)
        return mechanism.summarize(element)


class SampleRejectedFn(beam.CombineFn):
    """Cuts rejected lines down to a sample whose `count` fields still add up to the total."""

    def __init__(self, per_reason: int = MAX_REJECTED_LINES) -> None:
        super().__init__()
        self._per_reason = per_reason

    def create_accumulator(self) -> Rejections:
        return Rejections()

    def add_input(self, accumulator: Rejections, element: Line) -> Rejections:
        accumulator.add_line(element)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Rejections]) -> Rejections:
        merged = Rejections()
        for accumulator in accumulators:
            merged.merge(accumulator)
        return merged

    def extract_output(self, accumulator: Rejections) -> list[Line]:
        return list(accumulator.lines(self._per_reason))
