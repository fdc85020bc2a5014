"""The addresses of topics and subscriptions."""

import re
from dataclasses import dataclass

from ldpstream.errors import UsageError

_SERVER = r"(?:[\w.-]+|\[[\da-fA-F:.]+\])(?::\d{1,5})?"
_KAFKA = re.compile(rf"({_SERVER}(?:,{_SERVER})*)/([\w.-]{{1,249}})/?", re.ASCII)
_PUBSUB = re.compile(r"([\w.:-]+)/([\w.~+%-]{1,255})/?", re.ASCII)


@dataclass(frozen=True)
class KafkaAddress:
    """A topic, and the comma-separated brokers through which to find it."""

    servers: str
    topic: str

    def __str__(self) -> str:
        return f"kafka://{self.servers}/{self.topic}"


@dataclass(frozen=True)
class PubSubAddress:
    """A subscription to read from, or a topic to write to."""

    project: str
    name: str

    @property
    def topic_path(self) -> str:
        """Google's name for it as a topic."""
        return f"projects/{self.project}/topics/{self.name}"

    def __str__(self) -> str:
        return f"pubsub://{self.project}/{self.name}"


def parse_address(url: str) -> KafkaAddress | PubSubAddress | None:
    """The topic or subscription that `url` names, or None if it is a path.

    An error never repeats the URL, which may hold a password.

    >>> parse_address("kafka://one:9092,two:9092/reports")
    KafkaAddress(servers='one:9092,two:9092', topic='reports')
    """
    scheme, separator, rest = url.partition("://")
    if separator and scheme.lower() == "kafka":
        if match := _KAFKA.fullmatch(rest):
            return KafkaAddress(*match.groups())
        raise UsageError(
            "write a Kafka address as kafka://HOST:PORT/TOPIC, with commas between several "
            "brokers. Passwords and other settings go in the --kafka-config file"
        )
    if separator and scheme.lower() == "pubsub":
        if match := _PUBSUB.fullmatch(rest):
            return PubSubAddress(*match.groups())
        raise UsageError(
            "write a Pub/Sub address as pubsub://PROJECT/SUBSCRIPTION to read, or as "
            "pubsub://PROJECT/TOPIC to write"
        )
    return None
