"""Avro container files to batches of reports."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice

from ldpstream.avro.columns import Decoded, Loss
from ldpstream.avro.container import BadContainer, Chunk
from ldpstream.avro.decoder import only_losses
from ldpstream.ingest.batch import ReportBatch

_THREADS = min(4, os.cpu_count() or 1)
_AHEAD_BYTES = 16 << 20


def only_loss(loss: Loss, source: str, partition: int | None = None) -> ReportBatch:
    """A batch that holds no reports, only word of something lost."""
    return ReportBatch(only_losses([loss]), source, partition)


def unreadable(path: str, error: BadContainer) -> ReportBatch:
    """Word of a file with no usable header. It stands for one report if it is named as Avro."""
    return only_loss(Loss(error.reason, str(error), 0, int(path.lower().endswith(".avro"))), path)


def decode_ahead(chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Iterator[Decoded]]]:
    """Each chunk with its batches, in order, while other threads decode the next few."""
    chunks = iter(chunks)
    first = list(islice(chunks, 2))
    if len(first) < 2 or _THREADS == 1:
        yield from ((chunk, chunk.decode()) for chunk in chain(first, chunks))
        return
    pending: deque[tuple[Chunk, Future[Iterator[Decoded]]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for chunk in chain(first, chunks):
            pending.append((chunk, pool.submit(_begin, chunk)))
            if len(pending) > _THREADS:
                oldest, batches = pending.popleft()
                yield oldest, batches.result()
        yield from ((chunk, batches.result()) for chunk, batches in pending)


def _begin(chunk: Chunk) -> Iterator[Decoded]:
    """Decode a bounded part of a chunk now. One that expands a lot leaves the rest for later."""
    batches, ready, size = chunk.decode(), [], 0
    for decoded in batches:
        ready.append(decoded)
        columns = decoded.columns
        size += 64 * len(columns) + columns.bits.nbytes + columns.values.nbytes
        if size >= _AHEAD_BYTES:
            break
    return chain(ready, batches)
