"""Reading a Kafka topic in large batches, from offsets that the caller keeps."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import filterfalse, groupby, takewhile
from typing import Any

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from ldpstream.errors import LdpstreamError
from ldpstream.transport.address import KafkaAddress
from ldpstream.transport.kafka_client import (
    Connection,
    Offsets,
    TopicProbe,
    TopicUnavailable,
    check_topic,
)
from ldpstream.transport.kafka_settings import KafkaSettings
from ldpstream.transport.outage import OutageLog

__all__ = ["KafkaReader", "MessageBatch", "check_topic", "read_range"]

_LOG = logging.getLogger(__name__)
_POLL_MESSAGES = 50_000
_POLL_BYTES = 32 << 20
_PROBE_SECONDS = 0.25
_FRESH_SECONDS = 2  # An older answer says nothing about what is waiting now.
_DEFAULTS = {
    "group.id": "ldpstream",  # The client demands one, though it never joins or commits.
    "fetch.queue.backoff.ms": 10,  # The default of a second leaves a fast reader mostly idle.
    "fetch.wait.max.ms": 100,
    "queued.min.messages": 4 * _POLL_MESSAGES,
}
_REQUIRED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,  # the only way to learn of trailing transaction markers
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
}


@dataclass(frozen=True)
class MessageBatch:
    """Messages of one partition, in order. There may be none, when only the position moved."""

    partition: int
    values: list[bytes | None]
    offsets: Sequence[int]
    next_offset: int
    skipped: int = 0  # offsets just before `next_offset` that were deleted before they were read


class KafkaReader:
    """Follows every partition of a topic, also those added later.

    A partition starts at its entry in `positions`, or else at its first message. An outage is
    retried for ever, with warnings.
    """

    def __init__(
        self, address: KafkaAddress, settings: KafkaSettings, positions: Mapping[int, int]
    ) -> None:
        self._starts = dict(positions)
        self._fetcher = _Fetcher(address, settings)
        self._watcher = _Watcher(address, settings)

    def poll(self, timeout: float) -> list[MessageBatch]:
        """What has arrived once `timeout` seconds have passed, or sooner if that is a lot."""
        if not self._fetcher.positions and not self._watcher.answered.wait(timeout):
            return []
        for partition, (first, _) in self._watcher.latest[1].items():
            if partition not in self._fetcher.positions:
                self._fetcher.assign(partition, self._starts.get(partition, first))
        return self._fetcher.poll(timeout)

    def backlog(self) -> dict[int, int | None]:
        """How many offsets of each partition `poll` has yet to pass. It does not block.

        None means that no broker has said so lately. An open transaction counts as waiting.
        """
        asked_at, offsets = self._watcher.latest
        positions = self._starts | self._fetcher.positions
        backlog: dict[int, int | None] = dict.fromkeys(sorted({0, *positions, *offsets}))
        if time.monotonic() - asked_at < _FRESH_SECONDS:
            for partition, (first, end) in offsets.items():
                if positions.get(partition, first) <= end or partition in self._fetcher.reached:
                    backlog[partition] = max(0, end - positions.get(partition, first))
        return backlog

    def close(self) -> None:
        """Drop the connections."""
        self._watcher.stop()
        self._fetcher.close()


def read_range(
    address: KafkaAddress, settings: KafkaSettings, partition: int, start: int, stop: int
) -> Iterator[MessageBatch]:
    """The messages of one partition with offsets from `start` up to, but not including, `stop`."""
    if start >= stop:
        return
    with closing(_Fetcher(address, settings)) as fetcher:
        fetcher.assign(partition, start)
        while True:
            for batch in fetcher.poll(0.1):
                if batch.next_offset >= stop:
                    yield _cut(batch, stop)
                    return
                yield batch


def _cut(batch: MessageBatch, stop: int) -> MessageBatch:
    offsets = list(takewhile(stop.__gt__, batch.offsets))
    skipped = max(0, batch.skipped - (batch.next_offset - stop))
    return MessageBatch(batch.partition, batch.values[: len(offsets)], offsets, stop, skipped)


class _Fetcher:
    """A consumer, and the next offset of each partition assigned to it."""

    def __init__(self, address: KafkaAddress, settings: KafkaSettings) -> None:
        self.positions: dict[int, int] = {}
        self.reached: set[int] = set()  # the partitions whose position has turned out to exist
        self._address = address
        self._connection = Connection(address, settings)
        self._consumer = self._connection.client(Consumer, _DEFAULTS, _REQUIRED)
        self._outage = OutageLog(address)
        self._out_of_range: set[int] = set()
        self._poll_size = 64  # until the size of messages is known

    def assign(self, partition: int, offset: int) -> None:
        request = [TopicPartition(self._address.topic, partition, offset)]
        if partition in self.positions:
            self._consumer.incremental_unassign(request)
        self._consumer.incremental_assign(request)
        self.positions[partition] = offset

    def poll(self, timeout: float) -> list[MessageBatch]:
        # No Python statement runs per message: the loops are all inside itertools and map.
        messages = self._consumer.consume(self._poll_size, timeout)
        if events := list(filter(Message.error, messages)):
            messages = list(filterfalse(Message.error, messages))
        if messages:
            sample = messages[:: len(messages) // 64 + 1]
            mean_size = sum(map(len, sample)) // len(sample) + 1
            self._poll_size = min(_POLL_MESSAGES, _POLL_BYTES // mean_size + 1)
        by_partition: dict[Any, list[Message]] = defaultdict(list)
        for partition, run in groupby(messages, Message.partition):
            by_partition[partition] += run
        ends = self._handle(events)
        self.reached.update(ends, by_partition)
        batches = [
            self._advance(partition, by_partition[partition], ends.get(partition, 0))
            for partition, position in self.positions.items()
            if partition in by_partition or ends.get(partition, 0) > position
        ]
        if self._connection.trouble is not None:
            self._outage.failed(self._connection.describe(self._connection.trouble))
            self._connection.trouble = None
        return batches + list(self._skip_deleted())

    def close(self) -> None:
        self._consumer.close()

    def _handle(self, events: list[Message]) -> dict[int, int]:
        """Note the errors among `events`, and return the ends of partitions that they announce."""
        ends = {}
        for event in events:
            error, partition = event.error(), event.partition()
            assert error is not None
            if partition is not None and error.code() == KafkaError._PARTITION_EOF:
                ends[partition] = event.offset() or 0
            elif partition is not None and error.code() == KafkaError._AUTO_OFFSET_RESET:
                self._out_of_range.add(partition)
            elif error.fatal():
                raise LdpstreamError(f"{self._address}: {self._connection.describe(error)}")
            else:
                self._connection.trouble = error
        return ends

    def _advance(self, partition: int, messages: list[Message], end: int) -> MessageBatch:
        offsets: Sequence[int] = ()
        if messages:
            offsets = range(messages[0].offset() or 0, (messages[-1].offset() or 0) + 1)
            if len(offsets) != len(messages):  # transactions and compaction leave holes
                offsets = list(map(Message.offset, messages))  # type: ignore[arg-type]
            end = max(end, offsets[-1] + 1)
        self.positions[partition] = end
        return MessageBatch(partition, list(map(Message.value, messages)), offsets, end)

    def _skip_deleted(self) -> Iterator[MessageBatch]:
        for partition in sorted(self._out_of_range):
            position = self.positions[partition]
            try:
                asked = TopicPartition(self._address.topic, partition)
                first, end = self._consumer.get_watermark_offsets(asked, timeout=3)
            except KafkaException as error:
                self._connection.trouble = error.args[0]
                continue
            if position > end:
                raise LdpstreamError(
                    f"partition {partition} of {self._address} ends at offset {end}, but had been "
                    f"read up to {position}. The topic was made anew or has lost messages: start "
                    "again with a new output folder"
                )
            self._out_of_range.remove(partition)
            self.assign(partition, max(position, first))
            if first > position:
                _LOG.warning(
                    "offsets %d to %d of partition %d of %s were deleted before they were read",
                    *(position, first - 1, partition, self._address),
                )
                yield MessageBatch(partition, [], (), first, skipped=first - position)


class _Watcher:
    """A thread that keeps asking for a topic's offsets. `latest` is when it asked, and the answer.

    A consumer that receives nothing cannot tell a quiet topic from a dead broker. This can.
    """

    def __init__(self, address: KafkaAddress, settings: KafkaSettings) -> None:
        self.latest: tuple[float, Offsets] = (0.0, {})
        self.answered = threading.Event()
        self._stopped = threading.Event()
        arguments = TopicProbe(address, settings), OutageLog(address)
        self._thread = threading.Thread(target=self._run, args=arguments, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _run(self, probe: TopicProbe, outage: OutageLog) -> None:
        while not self._stopped.is_set():
            try:
                self.latest = time.monotonic(), probe.offsets(IsolationLevel.READ_UNCOMMITTED)
            except TopicUnavailable as error:
                outage.failed(error)
            else:
                outage.worked()
                self.answered.set()
            self._stopped.wait(_PROBE_SECONDS)
