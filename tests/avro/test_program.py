import json
from datetime import UTC, datetime

import pytest

from ldpstream.avro.program import UnusableSchema, compile_schema
from tests.avro.files import fastavro_file, read, schema_with


def nested(depth):
    return {"type": "array", "items": nested(depth - 1)} if depth else "int"


@pytest.mark.parametrize(
    ("schema", "message"),
    [
        ("string", "not a record"),
        (schema_with(metric=None), 'no field "metric"'),
        (schema_with(event_time=None), 'no field "event_time"'),
        (schema_with(category=None), 'no field "category", "bits" or "values"'),
        (schema_with(event_time="string"), '"event_time" has the type string, but must'),
        (schema_with(event_time={"type": "int", "logicalType": "date"}), "has the type date"),
        (schema_with(values={"type": "array", "items": "string"}), "array of string"),
        (schema_with(segment=["string", "int"]), '"segment" has the type string or int'),
        (schema_with(fingerprint=["null", "long", "string"]), '"fingerprint" has the type'),
        (schema_with(extra="Nowhere"), "undefined type 'Nowhere'"),
        (schema_with(extra={"type": "fixed", "name": "R", "size": 1}), "'R' twice"),
        (schema_with(extra={"type": "fixed", "name": "F", "size": -1}), "not valid Avro"),
        (schema_with(extra=["null"] * 100_001), "over 100,000 fields"),
        (schema_with(extra=nested(70)), "more than 64 deep"),
    ],
)
def test_an_unusable_schema_is_explained(schema, message):
    with pytest.raises(UnusableSchema, match=message):
        compile_schema(json.dumps(schema))


@pytest.mark.parametrize("text", ["{", b"\xff", "[" * 100_000, " " * 5_000_000], ids=len)
def test_text_that_is_no_schema_is_refused(text):
    with pytest.raises(UnusableSchema):
        compile_schema(text)


def test_names_resolve_within_their_namespace():
    def holder(space, size):
        fixed = {"type": "fixed", "name": "F", "size": size}
        fields = [{"name": "a", "type": fixed}, {"name": "b", "type": "F"}]
        return {"type": "record", "name": "H", "namespace": space, "fields": fields}

    schema = schema_with(x=holder("x", 1), y=holder("y", 2), bits="x.F")
    extras = {"x": {"a": b"1", "b": b"2"}, "y": {"a": b"34", "b": b"56"}}
    record = {"metric": "m", "event_time": 1, "category": 2, "bits": b"7"} | extras
    [report], _ = read(fastavro_file([record], schema))
    assert report.bits == b"7"


@pytest.mark.parametrize("unit", ["millis", "micros"])
def test_datetimes_written_by_fastavro_read_as_milliseconds(unit):
    schema = schema_with(event_time={"type": "long", "logicalType": f"timestamp-{unit}"})
    moment = datetime(2026, 1, 1, 0, 0, 0, 1999, tzinfo=UTC)
    [report], _ = read(
        fastavro_file([{"metric": "m", "event_time": moment, "category": 0}], schema)
    )
    assert report.event_time == 1_767_225_600_001


def test_a_branch_of_another_type_reads_as_null():
    schema = schema_with(category=["string", "null", "int"])
    records = [{"metric": "m", "event_time": 1, "category": it} for it in ("a", None, 3)]
    assert [it.category for it in read(fastavro_file(records, schema))[0]] == [None, None, 3]
