import pytest

from ldpstream.errors import UsageError
from ldpstream.transport.address import KafkaAddress, PubSubAddress, parse_address


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("kafka://localhost:9092/a.b_c-d", KafkaAddress("localhost:9092", "a.b_c-d")),
        ("kafka://one,[::1]:9093/t", KafkaAddress("one,[::1]:9093", "t")),
        ("pubsub://example.com:project/name", PubSubAddress("example.com:project", "name")),
    ],
)
def test_an_address_reads_back_as_it_was_written(url, expected):
    assert parse_address(url) == expected
    assert str(expected) == url


@pytest.mark.parametrize("path", ["kafka", "reports/*.avro", "gs://bucket/kafka://x", "C:\\data"])
def test_anything_else_is_a_path(path):
    assert parse_address(path) is None


@pytest.mark.parametrize(
    "url",
    [
        "kafka://localhost:9092",
        "kafka:///topic",
        "kafka://me:hunter2@localhost:9092/topic",
        "kafka://localhost:9092/topic?sasl.password=hunter2",
        "pubsub://project",
        "pubsub://me:hunter2@project/name",
        "pubsub://projects/p/topics/t",
    ],
)
def test_a_malformed_address_gets_the_right_form_and_is_not_repeated(url):
    with pytest.raises(UsageError, match=r"://(HOST:PORT|PROJECT)/TOPIC") as error:
        parse_address(url)
    assert "hunter2" not in str(error.value)
