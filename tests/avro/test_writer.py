from datetime import UTC, datetime
from io import BytesIO

import fastavro
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldpstream.avro.codecs import CODECS
from ldpstream.avro.writer import ReportWriter, encode_messages
from ldpstream.mechanisms import BitFlip, Exponential, Gaussian
from ldpstream.times import to_ms
from tests.avro.files import encode

CATEGORY = Exponential(epsilon=2.0, categories=300)
BITS = BitFlip(epsilon=2.0, categories=12)
VALUES = Gaussian(rho=0.5, categories=300)


def read_back(mechanism, reports, times, segments="", codec="null"):
    file = BytesIO()
    with ReportWriter(file, codec) as writer:
        writer.write("m", mechanism, reports, times, segments)
    return list(fastavro.reader(BytesIO(file.getvalue())))


@pytest.mark.parametrize("mechanism", [CATEGORY, BITS, VALUES], ids=lambda it: it.name)
def test_fastavro_reads_back_what_was_written(mechanism):
    count = 1000  # several blocks and batches of values
    reports = mechanism.randomize(np.arange(count) % 12, rng=np.random.default_rng(0))
    times, segments = np.arange(count) ** 4, ["é" * (n % 70) for n in range(count)]
    records = read_back(mechanism, reports, times, segments)
    assert [to_ms(it["event_time"]) for it in records] == times.tolist()
    assert [it["segment"] for it in records] == segments
    assert {(it["metric"], it["fingerprint"]) for it in records} == {("m", mechanism.fingerprint)}
    expected = map(bytes, reports) if mechanism is BITS else reports.tolist()
    assert [it[mechanism.payload] for it in records] == list(expected)


@pytest.mark.parametrize("codec", CODECS)
def test_fastavro_reads_every_codec(codec):
    assert [it["category"] for it in read_back(CATEGORY, [1, 2], 5, codec=codec)] == [1, 2]


@given(
    st.lists(
        st.tuples(
            st.integers(-(1 << 31), (1 << 31) - 1),
            st.integers(-(1 << 63), (1 << 63) - 1),
            st.text(max_size=80),
        ),
        min_size=1,
    )
)
def test_messages_are_the_bytes_that_fastavro_writes(rows):
    fixed = {"metric": "m", "fingerprint": CATEGORY.fingerprint}
    records = [fixed | {"category": c, "event_time": t, "segment": s} for c, t, s in rows]
    messages = encode_messages("m", CATEGORY, *zip(*rows, strict=True))
    assert messages == [encode([record]) for record in records]


def test_times_may_be_datetimes():
    moment = datetime(2026, 1, 1, tzinfo=UTC)
    for times in (moment, [moment], np.datetime64("2026-01-01")):
        assert read_back(CATEGORY, [1], times)[0]["event_time"] == moment


def test_no_reports_make_a_valid_file():
    assert read_back(BITS, np.empty((0, 2), np.uint8), [], []) == read_back(BITS, [], 0) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((BITS, np.zeros((3, 12), np.uint8), 0), r"packed uint8 of shape \(n, 2\)"),
        ((VALUES, np.zeros(300), 0), r"shape \(n, 300\)"),
        ((CATEGORY, [1 << 40], 0), "32-bit"),
        ((CATEGORY, [1, 2], [0, 0, 0]), "one event time"),
        ((CATEGORY, [1], [1.5]), "whole milliseconds"),
        ((CATEGORY, [1, 2], 0, ["a"]), "one segment"),
        ((CATEGORY, [1], 0, [None]), "must be a string"),
        ((CATEGORY, [1], 0, "x" * 1025), "longer than 1024"),
        ((CATEGORY, [1], 0, "", "zip"), "not one of"),
    ],
)
def test_wrong_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        read_back(*arguments)


@pytest.mark.parametrize("framing", ["confluent", "json"])
def test_a_framing_must_be_known_and_complete(framing):
    with pytest.raises(ValueError, match=framing):
        encode_messages("m", CATEGORY, [1], 0, framing=framing)
