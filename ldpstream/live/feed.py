"""What a live run reads from."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from ldpstream.avro.messages import MessageDecoder
from ldpstream.ingest.batch import ReportBatch
from ldpstream.ingest.topics import decode_messages
from ldpstream.transport.address import KafkaAddress
from ldpstream.transport.kafka import KafkaReader
from ldpstream.transport.kafka_settings import KafkaSettings
from ldpstream.transport.registry import SchemaRegistry

Positions = dict[str, Any]  # JSON values, by partition or by file. None forgets a key.


class Feed(Protocol):
    """An endless source that can be opened again at its positions."""

    moved: Positions  # Updated by `poll`, and emptied by whoever has stored them.

    def poll(self, timeout: float) -> Iterator[tuple[str, bool, ReportBatch]]:
        """A bounded amount of input: each batch with its lane, and whether that lane is lagging."""

    def backlog(self) -> Mapping[str, int | None]:
        """What each lane has left to read: 0 when caught up, None when unknown."""

    def settled(self) -> bool:
        """Whether what has been read says how far time has come."""

    def close(self) -> None:
        """Let go of connections."""


class TopicFeed:
    """Every partition of a Kafka topic, each a lane."""

    def __init__(
        self,
        address: KafkaAddress,
        settings: KafkaSettings,
        registry: SchemaRegistry | None,
        positions: Positions,
    ) -> None:
        self.moved: Positions = {}
        self._address = address
        self._decoder = MessageDecoder(registry)
        self._reader = KafkaReader(address, settings, {int(p): at for p, at in positions.items()})

    def poll(self, timeout: float) -> Iterator[tuple[str, bool, ReportBatch]]:
        polled = self._reader.poll(timeout)
        backlog = self._reader.backlog()
        for messages in polled:
            lane, lagging = str(messages.partition), backlog.get(messages.partition) != 0
            for batch in decode_messages(messages, self._address, self._decoder):
                yield lane, lagging, batch
            self.moved[lane] = messages.next_offset

    def backlog(self) -> Mapping[str, int | None]:
        return {str(partition): left for partition, left in self._reader.backlog().items()}

    def settled(self) -> bool:
        return True

    def close(self) -> None:
        self._reader.close()
