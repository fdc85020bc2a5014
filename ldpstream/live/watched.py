"""A watched folder or glob, read block by block as its files appear and grow."""

import hashlib
import time
from collections import deque
from collections.abc import Iterator, Mapping
from typing import BinaryIO, NamedTuple

from ldpstream.avro.columns import Loss
from ldpstream.avro.container import (
    BadContainer,
    Header,
    IncompleteHeader,
    read_chunks,
    read_header,
)
from ldpstream.avro.header import read_at
from ldpstream.ingest.batch import ReportBatch
from ldpstream.ingest.files import only_loss, unreadable
from ldpstream.live.feed import Positions
from ldpstream.store import files
from ldpstream.store.files import FileInfo
from ldpstream.store.inputs import list_inputs

_FOLDER = ""  # the lane of all whole blocks
_SETTLE_SECONDS = 2.0  # the longest that a burst of new files holds windows open
_FORGET_SECONDS = 3600.0  # how long a file that has gone is remembered, in case it comes back
_BYTES_PER_POLL = 16 << 20
_IDENTIFYING_BYTES = 1024


class _Mark(NamedTuple):
    """How far a file has been read."""

    size: int  # with `modified`, the file as it was when read to its end; -1 before then
    modified: float
    offset: int
    header: str  # a digest of the header, which holds a random marker
    data: str  # a digest of the first bytes after it, for writers whose marker is fixed


class FolderFeed:
    """Files are known by content as well as by name: one that is renamed is not read again, and
    one that is replaced is.

    Files come in no order of time, so time stands still until all that are there have been read.
    """

    def __init__(self, source: str, output: str, idle_after: int, positions: Positions) -> None:
        self.moved: Positions = {}
        self._source, self._output = source, output
        self._patience = idle_after / 1000
        self._marks = {path: _Mark(*mark) for path, mark in positions.items()}
        self._queue: deque[FileInfo] = deque()
        self._gone: dict[str, float] = {}  # by path, since when
        self._unfinished: dict[str, tuple[FileInfo, float]] = {}  # unchanged since when
        self._next_listing = 0.0
        self._busy_since: float | None = None
        self._settled = False

    def poll(self, timeout: float) -> Iterator[tuple[str, bool, ReportBatch]]:
        if not self._queue:
            wait = self._next_listing - time.monotonic()
            time.sleep(min(max(wait, 0), timeout))
            if wait > timeout:
                return
            self._list()
        if self._queue:
            info = self._queue.popleft()
            try:
                file = files.open_file(info.path)
            except FileNotFoundError:
                return  # If it was moved, the next listing has it.
            with file:
                yield from ((_FOLDER, False, batch) for batch in self._read(info, file))

    def backlog(self) -> Mapping[str, int | None]:
        # A file that is being written is a silent lane, which holds windows for a while.
        return {_FOLDER: len(self._queue), **dict.fromkeys(self._unfinished, 0)}

    def settled(self) -> bool:
        if self._queue:
            return False
        if self._busy_since is not None and time.monotonic() - self._busy_since > _SETTLE_SECONDS:
            self._busy_since, self._settled = None, True
        return self._settled

    def close(self) -> None:
        pass

    def _list(self) -> None:
        started = time.monotonic()
        listed = list_inputs(self._source, self._output)
        now = time.monotonic()
        pause = 5.0 if files.is_url(self._source) else 0.2
        self._next_listing = now + max(pause, 4 * (now - started))

        present = {info.path for info in listed}
        self._unfinished = {path: u for path, u in self._unfinished.items() if path in present}
        self._gone = {path: self._gone.get(path, now) for path in self._marks.keys() - present}
        for path in [path for path, since in self._gone.items() if now - since > _FORGET_SECONDS]:
            self._forget(path)
        self._queue.extend(info for info in listed if self._is_due(info, now))
        self._settled = not self._queue
        self._busy_since = None if self._settled else self._busy_since or now

    def _is_due(self, info: FileInfo, now: float) -> bool:
        if (waiting := self._unfinished.get(info.path)) and waiting[0] == info:
            return now - waiting[1] > self._patience
        mark = self._marks.get(info.path)
        return mark is None or (mark.size, mark.modified) != (info.size, info.modified)

    def _read(self, info: FileInfo, file: BinaryIO) -> Iterator[ReportBatch]:
        try:
            header = read_header(file)
        except BadContainer as error:
            # The old mark stays, since the same content may be on its way back under this name.
            mark = self._marks.get(info.path, _Mark(-1, 0, 0, "", ""))
            if isinstance(error, IncompleteHeader):
                yield from self._await_rest(info, mark, 0)
                return
            if mark.header != error.reason:
                yield unreadable(info.path, error)
            self._mark(info.path, _Mark(info.size, info.modified, 0, error.reason, ""))
            return

        offset = self._resume_at(info, file, header)
        if offset > info.size:
            yield from self._await_rest(info, self._marks[info.path], info.size)
            return
        stop = min(offset + _BYTES_PER_POLL, info.size)
        for chunk in read_chunks(file, header, offset, stop, final=False):
            yield from (ReportBatch(decoded, info.path) for decoded in chunk.decode())
            offset = chunk.end
        mark = _Mark(-1, 0, offset, *_digests(file, header, offset))
        self._mark(info.path, mark)
        if offset >= info.size:
            self._finish(info, mark)
        elif offset >= stop:
            self._queue.appendleft(info)
        else:
            yield from self._await_rest(info, mark, offset)

    def _resume_at(self, info: FileInfo, file: BinaryIO, header: Header) -> int:
        """Where this content was read up to, under this name or under one that has gone."""
        digest = _digests(file, header, header.data_start)[0]
        for path in (info.path, *self._gone):
            mark = self._marks.get(path)
            if mark is None or mark.header != digest:
                continue
            too_short_to_tell = info.size < min(mark.offset, header.data_start + _IDENTIFYING_BYTES)
            if too_short_to_tell or _digests(file, header, mark.offset)[1] == mark.data:
                if path != info.path:
                    self._forget(path)
                    self._mark(info.path, mark)
                return mark.offset
        return header.data_start

    def _await_rest(self, info: FileInfo, mark: _Mark, offset: int) -> Iterator[ReportBatch]:
        """Leave a file that ends mid-block. If it stays that way, say so, once."""
        waiting = self._unfinished.get(info.path)
        if waiting is None or waiting[0] != info:
            self._unfinished[info.path] = (info, time.monotonic())
            return
        self._finish(info, mark)
        detail = "the file is cut off and has stopped growing; if it grows again, it is read on"
        yield only_loss(Loss("truncated", detail, offset, 0), info.path)

    def _finish(self, info: FileInfo, mark: _Mark) -> None:
        self._unfinished.pop(info.path, None)
        self._mark(info.path, mark._replace(size=info.size, modified=info.modified))

    def _mark(self, path: str, mark: _Mark) -> None:
        self._marks[path] = mark
        self.moved[path] = list(mark)

    def _forget(self, path: str) -> None:
        del self._marks[path], self._gone[path]
        self.moved[path] = None


def _digests(file: BinaryIO, header: Header, offset: int) -> tuple[str, str]:
    start = header.data_start
    content = read_at(file, 0, min(offset, start + _IDENTIFYING_BYTES))
    return _digest(content[:start]), _digest(content[start:])


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=12).hexdigest()
