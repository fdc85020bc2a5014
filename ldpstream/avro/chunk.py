"""A run of a container's blocks, read from the file but not yet decoded."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from ldpstream import limits
from ldpstream.avro import codecs, decoder
from ldpstream.avro.columns import Decoded, Loss
from ldpstream.avro.header import MARKER_BYTES, Header
from ldpstream.avro.program import Program


class Frame(NamedTuple):
    """Where a block claims that its payload lies, and how many reports it claims to hold."""

    start: int
    stop: int
    reports: int

    @property
    def end(self) -> int:
        """The offset past the block's sync marker."""
        return self.stop + MARKER_BYTES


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
