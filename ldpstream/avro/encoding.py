"""Encodes arrays of reports in report.avsc, a column at a time."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ldpstream import limits
from ldpstream.avro.rows import number_distinct
from ldpstream.avro.varint import encode_bytes, encode_long
from ldpstream.mechanisms import Mechanism
from ldpstream.times import to_ms

Times = ArrayLike | datetime | Sequence[datetime]
Segments = str | Sequence[str] | NDArray[Any]

_BATCH_BYTES = 1 << 20
_NULL, _SET = b"\x00", b"\x02"  # the branches of a union


class _Cells(NamedTuple):
    """Some bytes of each report: the first `sizes[i]` of row i, or all if `sizes` is None."""

    bytes: NDArray[np.uint8]
    sizes: NDArray[Any] | None = None


def encode_reports(
    metric: str, mechanism: Mechanism, reports: ArrayLike, event_times: Times, segments: Segments
) -> Iterator[tuple[bytes, NDArray[np.int64]]]:
    """Batches of encoded reports, each with the offsets at which its reports start and end."""
    payloads = _checked_reports(mechanism, reports)
    times = _one_each("event time", _milliseconds(event_times), len(payloads))
    names, codes = _segment_table(segments)
    codes = _one_each("segment", codes, len(payloads))
    head = _text("metric", metric)
    tail = _SET + encode_long(mechanism.fingerprint)
    width = len(head) + names.bytes.shape[1] + payloads[:1].nbytes + 32
    step = max(1, _BATCH_BYTES // width)
    for start in range(0, len(payloads), step):
        rows = slice(start, start + step)
        sizes = None if names.sizes is None else names.sizes[codes[rows]]
        segment = _Cells(names.bytes.take(codes[rows], axis=0), sizes)
        payload = _payload(mechanism, payloads[rows])
        yield _join([head, _longs(times[rows]), segment, *payload, tail], len(segment.bytes))


def _checked_reports(mechanism: Mechanism, reports: ArrayLike) -> NDArray[Any]:
    array, size = np.asarray(reports), mechanism.size
    if array.shape == (0,):
        return array
    if mechanism.payload == "category":
        expected = "32-bit integers of shape (n,)"
        fits = array.ndim == 1 and array.dtype.kind in "iu"
        fits = fits and bool((array == array.astype(np.int32)).all())
    elif mechanism.payload == "bits":
        expected = f"packed uint8 of shape (n, {(size + 7) // 8})"
        fits = array.shape[1:] == ((size + 7) // 8,) and array.dtype == np.uint8
    else:
        expected = f"numbers of shape (n, {size})"
        fits = array.shape[1:] == (size,) and array.dtype.kind in "fiu"
    if not fits:
        raise ValueError(
            f"{mechanism.name} reports must be {expected}, as randomize gives for an array of "
            f"values, not {array.dtype} of shape {array.shape}"
        )
    return array


def _milliseconds(event_times: Times) -> NDArray[np.int64]:
    times = np.asarray(event_times)
    if times.dtype == object and all(isinstance(time, datetime) for time in times.flat):
        times = np.array([to_ms(time) for time in times.flat]).reshape(times.shape)
    elif times.dtype.kind == "M":
        times = times.astype("datetime64[ms]")
    elif times.size and times.dtype.kind not in "iu":
        raise ValueError(f"event times must be datetimes or whole milliseconds, not {times.dtype}")
    return times.astype(np.int64, copy=False)


def _one_each(what: str, array: NDArray[Any], count: int) -> NDArray[Any]:
    if array.shape not in ((), (count,)):
        raise ValueError(f"give one {what}, or one for each of {count} reports, not {array.size}")
    return np.broadcast_to(array, count)


def _text(what: str, text: str) -> bytes:
    if not isinstance(text, str):
        raise ValueError(f"a {what} must be a string, not {text!r}")
    encoded = text.encode()
    if len(encoded) > limits.MAX_STRING_BYTES:
        raise ValueError(
            f"the {what} {text[:40]!r}... is longer than {limits.MAX_STRING_BYTES} bytes"
        )
    return encode_bytes(encoded)


def _segment_table(segments: Segments) -> tuple[_Cells, NDArray[Any]]:
    """The distinct segments, encoded, and each report's row among them."""
    given = segments.tolist() if isinstance(segments, np.ndarray) else segments
    names, codes = ([given], np.array(0)) if isinstance(given, str) else number_distinct(given)
    encoded = [_text("segment", name) for name in names] or [b""]
    sizes = np.array([len(name) for name in encoded])
    padded = b"".join(name.ljust(int(sizes.max())) for name in encoded)
    table = np.frombuffer(padded, np.uint8).reshape(len(encoded), sizes.max())
    return _Cells(table, sizes if np.ptp(sizes) else None), codes


def _payload(mechanism: Mechanism, reports: NDArray[Any]) -> list[bytes | _Cells]:
    """The fields category, bits and values."""
    if mechanism.payload == "category":
        return [_SET, _longs(reports.astype(np.int64)), _NULL + _NULL]
    length = encode_long(reports.shape[1])
    if mechanism.payload == "bits":
        return [_NULL + _SET + length, _Cells(reports), _NULL]
    doubles = np.ascontiguousarray(reports, "<f8").view(np.uint8)
    return [_NULL + _NULL + _SET + length, _Cells(doubles), encode_long(0)]


def _longs(values: NDArray[np.int64]) -> _Cells:
    rest = ((values << 1) ^ (values >> 63)).view(np.uint64)
    width = max(1, (int(rest.max()).bit_length() + 6) // 7)
    cells = np.empty((len(values), width), np.uint8)
    sizes = np.ones(len(values), np.uint8)
    for column in range(width):
        low = rest.astype(np.uint8)
        rest >>= 7
        more = (rest != 0).view(np.uint8)
        cells[:, column] = low | more * np.uint8(0x80)
        sizes += more
    return _Cells(cells, sizes if sizes.min() < width else None)


def _join(parts: list[bytes | _Cells], count: int) -> tuple[bytes, NDArray[np.int64]]:
    """Lay the parts side by side in a matrix, then drop each row's padding."""
    cells = [_Cells(np.frombuffer(p, np.uint8)) if isinstance(p, bytes) else p for p in parts]
    matrix = np.empty((count, sum(part.bytes.shape[-1] for part in cells)), np.uint8)
    used = np.ones(matrix.shape, bool) if any(part.sizes is not None for part in cells) else None
    sizes = np.full(count, matrix.shape[1])
    column = 0
    for part in cells:
        width = part.bytes.shape[-1]
        matrix[:, column : column + width] = part.bytes
        if used is not None and part.sizes is not None:
            used[:, column : column + width] = np.arange(width) < part.sizes[:, None]
            sizes -= width - part.sizes
        column += width
    data = matrix if used is None else matrix[used]
    return data.tobytes(), np.concatenate([[0], sizes.cumsum()])
