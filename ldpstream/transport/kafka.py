"""Reading a Kafka topic in large batches, from offsets that the caller keeps."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from itertools import takewhile

from confluent_kafka import IsolationLevel

from ldpstream.transport.address import KafkaAddress
from ldpstream.transport.kafka_client import Offsets, TopicProbe, TopicUnavailable, check_topic
from ldpstream.transport.kafka_fetcher import Fetcher, MessageBatch
from ldpstream.transport.kafka_settings import KafkaSettings
from ldpstream.transport.outage import OutageLog

__all__ = ["KafkaReader", "MessageBatch", "check_topic", "read_range"]

_PROBE_SECONDS = 0.25
_FRESH_SECONDS = 2  # An older answer says nothing about what is waiting now.


class KafkaReader:
    """Follows every partition of a topic, also those added later.

    A partition starts at its entry in `positions`, or else at its first message. An outage is
    retried for ever, with warnings.
    """

    def __init__(
        self, address: KafkaAddress, settings: KafkaSettings, positions: Mapping[int, int]
    ) -> None:
        self._starts = dict(positions)
        self._fetcher = Fetcher(address, settings)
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
    with closing(Fetcher(address, settings)) as fetcher:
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
