from datetime import UTC, datetime
from io import BytesIO

import fastavro
import numpy as np
import pytest

from benchmarks.fuzz.reference import reports_in
from ldpstream.avro.columns import BAD_TEXT, LONG_TEXT
from ldpstream.avro.records import columns_from_records
from tests.avro.files import fastavro_file, read, report


def test_dicts_from_fastavro_equal_the_decoded_file():
    records = [
        report(1, segment="é", fingerprint=-5),
        report(2, category=None, bits=b"\x05"),
        report(3, category=None, values=[0.5, -1.0]),
        report(4, metric="x" * 2000, values=[]),
    ]
    data = fastavro_file(records)
    assert reports_in(columns_from_records(fastavro.reader(BytesIO(data))).columns) == read(data)[0]


def test_times_and_numpy_payloads_are_converted():
    times = [datetime(2026, 1, 1, tzinfo=UTC), datetime(2026, 1, 1), np.datetime64("2026-01-01")]
    payloads = {"category": np.int32(2), "bits": np.array([5], np.uint8), "values": np.ones(2)}
    decoded = columns_from_records({"event_time": time, **payloads} for time in times)
    assert decoded.columns.event_time.tolist() == [1_767_225_600_000] * 3
    assert reports_in(decoded.columns)[0][3:6] == (2, b"\x05", ["1.0", "1.0"])


def test_bad_text_is_flagged():
    decoded = columns_from_records([report(0, segment="\ud800"), report(0, segment="x" * 1025)])
    assert [it.text_flags for it in reports_in(decoded.columns)] == [BAD_TEXT, LONG_TEXT]


@pytest.mark.parametrize(
    "record",
    [
        None,
        {"metric": 5},
        {"event_time": "today"},
        {"event_time": 1.5},
        {"category": True},
        {"category": 1 << 63},
        {"bits": [1, 0]},
        {"bits": 5},
        {"values": "12"},
        {"values": ["1"]},
        {"values": [[1.0]]},
        {"values": [10**400]},
    ],
)
def test_a_wrong_type_costs_only_its_record(record):
    decoded = columns_from_records([report(0), record, report(2)])
    assert decoded.origins.tolist() == decoded.columns.event_time.tolist() == [0, 2]
    assert [(loss.reason, loss.at) for loss in decoded.losses] == [("bad_record", 1)]
