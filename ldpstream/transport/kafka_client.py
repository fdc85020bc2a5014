"""Making Kafka clients, and asking a broker what a topic holds."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from ldpstream.errors import LdpstreamError, UsageError
from ldpstream.transport.address import KafkaAddress
from ldpstream.transport.kafka_settings import KafkaSettings, secret_values

Client = TypeVar("Client")
Offsets = dict[int, tuple[int, int]]  # by partition: the first offset, and the one after the last

CHECK_SECONDS = 10
_REQUEST_SECONDS = 3
_LOG = logging.getLogger(__name__)
_DEFAULTS = {"client.id": "ldpstream", "reconnect.backoff.max.ms": 2000}
_ADVICE = {
    KafkaError._AUTHENTICATION: "Check the user name, password and sasl.mechanism in the "
    "--kafka-config file",
    KafkaError._SSL: "Check security.protocol and ssl.ca.location in the --kafka-config file",
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "Give this user access to the topic",
    KafkaError.UNKNOWN_TOPIC_OR_PART: "Check the topic's name, or create it",
}
_GENERAL_ADVICE = (
    "Check the host and port, and that the broker is up. If it needs SASL or TLS, give "
    "--kafka-config"
)


class Connection:
    """Makes a client, and keeps the cause of its latest trouble, with secrets blanked out."""

    def __init__(self, address: KafkaAddress, settings: KafkaSettings) -> None:
        self.address = address
        self.trouble: KafkaError | None = None
        self._path = settings.properties_path
        self._properties = settings.for_kafka()
        self._secrets = secret_values(self._properties)

    def client(
        self,
        kind: Callable[[dict[str, Any]], Client],
        defaults: dict[str, Any] | None = None,
        required: dict[str, Any] | None = None,
    ) -> Client:
        """A new client. The user's settings override `defaults`, but not `required`."""
        settings = {
            **_DEFAULTS,
            **(defaults or {}),
            **self._properties,
            **(required or {}),
            "bootstrap.servers": self.address.servers,
            "allow.auto.create.topics": False,
            "error_cb": self._note,
            "logger": self,
        }
        try:
            return kind(settings)
        except KafkaException as error:
            raise UsageError(f"{self._path}: {self.describe(error.args[0])}") from None

    def describe(self, error: KafkaError) -> str:
        """An error's text, fit to be shown."""
        return self._blank_secrets(error.str())

    def log(self, _level: int, template: str, *arguments: object) -> None:
        """Take the place of librdkafka's logger, which repeats every failed attempt."""
        _LOG.debug("%s", self._blank_secrets(template % arguments))

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:  # follows an error that says why
            self.trouble = error

    def _blank_secrets(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


class TopicUnavailable(LdpstreamError):
    """A topic cannot be reached. It is `refused` if the broker answered, and said no."""

    def __init__(self, reason: str, refused: bool = False) -> None:
        super().__init__(reason)
        self.refused = refused


class TopicProbe:
    """Asks the brokers for a topic's partitions and offsets."""

    def __init__(self, address: KafkaAddress, settings: KafkaSettings) -> None:
        self._topic = address.topic
        self._connection = Connection(address, settings)
        self._admin = self._connection.client(AdminClient)

    def offsets(self, isolation: IsolationLevel) -> Offsets:
        """What the topic holds now. Raises TopicUnavailable within a few seconds."""
        try:
            topic = self._admin.list_topics(self._topic, _REQUEST_SECONDS).topics[self._topic]
            if topic.error is not None:
                raise KafkaException(topic.error)
            partitions = sorted(topic.partitions)
            firsts = self._list(partitions, OffsetSpec.earliest(), isolation)
            ends = self._list(partitions, OffsetSpec.latest(), isolation)
        except KafkaException as error:
            raise self._explain(error.args[0]) from None
        self._admin.poll(0)
        self._connection.trouble = None
        return {partition: (firsts[partition], ends[partition]) for partition in partitions}

    def _list(
        self, partitions: list[int], which: OffsetSpec, isolation: IsolationLevel
    ) -> dict[int, int]:
        answers = self._admin.list_offsets(
            {TopicPartition(self._topic, partition): which for partition in partitions},
            isolation_level=isolation,
            request_timeout=_REQUEST_SECONDS,
        )
        return {asked.partition: answer.result().offset for asked, answer in answers.items()}

    def _explain(self, error: KafkaError) -> TopicUnavailable:
        self._admin.poll(0)  # delivers the errors behind a timeout
        if error.code() not in _ADVICE and self._connection.trouble is not None:
            error = self._connection.trouble
        advice = _ADVICE.get(error.code(), _GENERAL_ADVICE)
        reason = f"{self._connection.describe(error)}. {advice}"
        return TopicUnavailable(reason, refused=error.code() in _ADVICE)


def check_topic(address: KafkaAddress, settings: KafkaSettings) -> Offsets:
    """Each partition's first offset and its end, which is before any open transaction.

    A wrong address, topic or password is an error within about ten seconds.
    """
    probe = TopicProbe(address, settings)
    last_try = time.monotonic() + CHECK_SECONDS - _REQUEST_SECONDS
    while True:
        try:
            return probe.offsets(IsolationLevel.READ_COMMITTED)
        except TopicUnavailable as error:
            if error.refused or time.monotonic() > last_try:
                raise LdpstreamError(f"cannot use {address}: {error}") from None
        time.sleep(0.2)
