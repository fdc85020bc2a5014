"""Reads any byte range of an Avro container file, whole or damaged.

What a file holds is defined by one walk from its first block to its end, in which every block
and every loss has an offset. A range yields those whose offset it contains.

To join that walk midway, a reader looks back for an *anchor*: a sync marker followed by a block
whose size leads to another marker. The walk never steps over an anchor, so it passes through
all of them, and every way of splitting a file gives the same result.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO, NamedTuple

import numpy as np

from ldpstream import limits
from ldpstream.avro import codecs, decoder, varint
from ldpstream.avro._fallback import find_markers as find_all
from ldpstream.avro.columns import Decoded, Loss
from ldpstream.avro.header import (
    MAGIC,
    MARKER_BYTES,
    BadContainer,
    Header,
    IncompleteHeader,
    read_at,
    read_header,
)
from ldpstream.avro.program import Program

__all__ = ["BadContainer", "Chunk", "Header", "IncompleteHeader", "read_chunks", "read_header"]

_OVERLAP = MARKER_BYTES - 1
_FIRST_WINDOW = 4096  # Searches start small, since damage is usually brief.


class Frame(NamedTuple):
    """Where a block claims that its payload lies, and how many reports it claims to hold."""

    start: int
    stop: int
    reports: int


@dataclass(frozen=True, slots=True)
class Chunk:
    """The bytes from `start` to `end` of a file: a run of whole blocks, or one loss."""

    header: Header
    start: int
    end: int
    data: bytes = b""
    frames: Sequence[Frame] = ()  # within `data`
    offsets: Sequence[int] = ()  # of each block in the file
    loss: Loss | None = None

    def decode(self) -> Iterator[Decoded]:
        """An iterator of batches, each of bounded size. Any thread may run it."""
        if self.header.codec != "null" or not 0 < len(self.data) <= 2 * decoder.BATCH_BYTES:
            yield from decoder.decode_blocks(self.blocks())
            return
        program = self.header.program

        def describe(index: int) -> Loss:
            start, stop, count = self.frames[index]
            return decoder.damaged_block(program, count, stop - start, self.offsets[index])

        spans = np.fromiter(chain.from_iterable(self.frames), np.int64).reshape(-1, 3)
        yield decoder.decode_spans(program, self.data, spans, np.array(self.offsets), describe)

    def blocks(self) -> Iterator[tuple[Program, decoder.Block] | Loss]:
        """Each block, decompressed, with its schema."""
        if self.loss:
            yield self.loss
        program, codec = self.header.program, self.header.codec
        for (start, stop, count), at in zip(self.frames, self.offsets, strict=True):
            if count == 0 and start == stop:
                continue
            try:
                data = codecs.decompress(codec, self.data[start:stop])
            except codecs.CorruptData as error:
                reason, detail = "damaged_block", f"a block is not valid {codec} data: {error}"
            except codecs.TooLarge:
                reason = "block_too_large"
                detail = f"a block expands past the limit of {limits.MAX_BLOCK_BYTES:,} bytes"
            else:
                yield program, decoder.Block(data, count, at)
                continue
            lost = decoder.credible_count(program, count, limits.MAX_BLOCK_BYTES)
            yield Loss(reason, detail, at, lost)


def read_chunks(
    file: BinaryIO, header: Header, start: int, stop: int, *, final: bool = True
) -> Iterator[Chunk]:
    """The blocks and losses that begin in the byte range from `start` up to `stop`.

    Reading again from a chunk's `end` carries on exactly. With `final=False` the file may still
    be growing, so a tail that is not yet a whole block is left unread instead of lost.
    """
    return _Walk(file, header, final).chunks(start, stop)


def _parse_frame(data: bytes, at: int, shift: int = 0) -> Frame | None:
    try:
        count, at = varint.read_long(data, at)
        size, at = varint.read_long(data, at)
    except (IndexError, ValueError):
        return None
    return Frame(shift + at, shift + at + size, count) if size >= 0 else None


class _Walk:
    """The walk over one file. `_header` differs from `_first` within a file appended to it."""

    def __init__(self, file: BinaryIO, header: Header, final: bool) -> None:
        self._file = file
        self._first = self._header = header
        self._final = final
        file.seek(0, io.SEEK_END)
        self._size = file.tell()

    def chunks(self, start: int, stop: int) -> Iterator[Chunk]:
        stop = min(stop, self._size)
        if start >= stop:
            return
        at = self._anchor_before(start)
        reach = decoder.BATCH_BYTES
        while at < stop:
            if self._header is not self._first and self._follows(self._first.marker, at):
                self._header = self._first
            bound = start if at < start else stop
            chunk = self._run(at, bound, reach) or self._step(at)
            if chunk is None:
                return
            if at >= start:
                yield chunk
                reach = min(4 * (chunk.end - at) + _FIRST_WINDOW, decoder.BATCH_BYTES)
            at = chunk.end

    def _run(self, at: int, stop: int, reach: int) -> Chunk | None:
        """The usual case: blocks that each end at the very next marker, found in one read."""
        first = self._frame(at)
        if first is None or first.stop - first.start > limits.MAX_STORED_BLOCK_BYTES:
            return None
        if not self._follows(self._header.marker, first.stop + MARKER_BYTES):
            return None
        base = at - _OVERLAP
        end = max(min(at + reach, stop + reach // 16, self._size), first.stop + MARKER_BYTES)
        data = read_at(self._file, base, end - base)
        ends = decoder.kernel.find_markers(data, self._header.marker)
        if self._header is not self._first:
            others = decoder.kernel.find_markers(data, self._first.marker)
            ends = [end for end in ends if not others or end < others[0]]
        frames, offsets, here = [], [], _OVERLAP
        for end in ends:
            frame = _parse_frame(data, here)
            if frame is None or frame.stop + MARKER_BYTES != end or base + here >= stop:
                break
            frames.append(frame)
            offsets.append(base + here)
            here = end
        return Chunk(self._header, at, base + here, data, frames, offsets) if frames else None

    def _step(self, at: int) -> Chunk | None:
        """Anything else. None if it is too early to tell what lies here."""
        frame = self._frame(at)
        if frame and self._follows(self._header.marker, end := frame.stop + MARKER_BYTES):
            if not self._has_anchor(at, end):
                return self._lone_block(at, frame)
        if appended := self._appended_header(at):
            return self._switch(at, appended)
        end = self._resume(at, frame)
        if not self._final:
            growing = frame is not None and frame.stop + MARKER_BYTES > self._size
            if end is None or (growing and not self._has_anchor(at, self._size)):
                return None
        return self._lose(at, frame, end)

    def _lone_block(self, at: int, frame: Frame) -> Chunk:
        """A block that is too large, or whose reports happen to contain the marker."""
        size, end = frame.stop - frame.start, frame.stop + MARKER_BYTES
        if size <= limits.MAX_STORED_BLOCK_BYTES:
            data = read_at(self._file, frame.start, size)
            return Chunk(self._header, at, end, data, [Frame(0, len(data), frame.reports)], [at])
        detail = f"a block of {size:,} bytes is past the limit of {limits.MAX_STORED_BLOCK_BYTES:,}"
        loss = Loss("block_too_large", detail, at, self._credible(frame, size))
        return Chunk(self._header, at, end, loss=loss)

    def _appended_header(self, at: int) -> Header | None:
        if read_at(self._file, at, len(MAGIC)) != MAGIC:
            return None
        try:
            header = read_header(self._file, at)
        except BadContainer:
            return None
        return None if self._has_anchor(at, header.data_start) else header

    def _switch(self, at: int, header: Header) -> Chunk:
        """Go on into a container that was joined to the end of this one."""
        self._header = header
        return Chunk(header, at, header.data_start)

    def _resume(self, at: int, frame: Frame | None) -> int | None:
        """Where reading can go on after damage, if anywhere."""
        end = None
        for found, token in self._search(at, self._size + 1, MAGIC):
            if token != MAGIC:
                end = found
                break
            if found - len(MAGIC) > at and self._appended_header(found - len(MAGIC)):
                end = found - len(MAGIC)
                break
        if frame and end and (after := frame.stop + MARKER_BYTES) < end:
            if self._is_block(after, self._header.marker):  # Only the marker was damaged.
                return after
        return end

    def _lose(self, at: int, frame: Frame | None, end: int | None) -> Chunk:
        cut = end is None and (frame is None or frame.stop + MARKER_BYTES > self._size)
        end = end or self._size
        size = end - at
        if cut:
            reason, detail = "truncated", f"the file's last {size:,} bytes are not a whole block"
            size = min(frame.stop - frame.start, limits.MAX_STORED_BLOCK_BYTES) if frame else 0
        else:
            reason = "damaged_block"
            detail = f"{size:,} bytes were skipped: a block's size or sync marker is damaged"
        count = self._credible(frame, size) if frame else 1
        return Chunk(self._header, at, end, loss=Loss(reason, detail, at, count))

    def _credible(self, frame: Frame, size: int) -> int:
        if self._header.codec != "null":
            size = max(size, limits.MAX_BLOCK_BYTES)
        return decoder.credible_count(self._header.program, frame.reports, size)

    def _anchor_before(self, at: int) -> int:
        """The last anchor at or before an offset, or else the start of the data."""
        marker, floor, window = self._first.marker, self._first.data_start, _FIRST_WINDOW
        while at > floor:
            low = max(at - window, floor)
            data = read_at(self._file, low - _OVERLAP, at - low + _OVERLAP)
            for end in reversed(decoder.kernel.find_markers(data, marker)):
                if self._is_block(low - _OVERLAP + end, marker):
                    return low - _OVERLAP + end
            at, window = low, min(2 * window, decoder.BATCH_BYTES)
        return floor

    def _has_anchor(self, after: int, before: int) -> bool:
        return any(self._is_block(end, marker) for end, marker in self._search(after, before))

    def _search(self, after: int, before: int, *extra: bytes) -> Iterator[tuple[int, bytes]]:
        """In order, where a marker or an extra token ends strictly between two offsets."""
        tokens = {self._first.marker, self._header.marker, *extra}
        window = _FIRST_WINDOW
        while after + 1 < before:
            high = min(after + window, before - 1)
            base = after - _OVERLAP
            data = read_at(self._file, base, high - base)
            found = [(base + end, token) for token in tokens for end in find_all(data, token)]
            yield from sorted(item for item in found if item[0] > after)
            after, window = high, min(2 * window, decoder.BATCH_BYTES)

    def _is_block(self, at: int, marker: bytes) -> bool:
        frame = self._frame(at)
        if frame is None or frame.reports <= 0 or frame.start == frame.stop:
            return False
        return self._follows(marker, frame.stop + MARKER_BYTES)

    def _frame(self, at: int) -> Frame | None:
        return _parse_frame(read_at(self._file, at, 2 * varint.MAX_BYTES), 0, at)

    def _follows(self, marker: bytes, at: int) -> bool:
        return at <= self._size and read_at(self._file, at - MARKER_BYTES, MARKER_BYTES) == marker
