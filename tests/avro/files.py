"""Containers written by fastavro or by hand, and what ldpstream reads from them."""

import json
from io import BytesIO

import fastavro

from benchmarks.fuzz.inputs import encode_bytes, encode_long
from benchmarks.fuzz.targets import read_ranges
from ldpstream.avro.schema import load_schema

MARKER = bytes.fromhex("9d41e7025bc8f3166ad0b47c2e95a138")
REPORT = load_schema("report")


def report(number, **fields):
    return {"metric": "m", "event_time": number, "category": number % 4} | fields


def encode(records, schema=REPORT):
    file, parsed = BytesIO(), fastavro.parse_schema(schema)
    for record in records:
        fastavro.schemaless_writer(file, parsed, record)
    return file.getvalue()


def header(schema=REPORT, codec="null", marker=MARKER):
    entries = ["avro.schema", json.dumps(schema), "avro.codec", codec]
    return b"Obj\x01\x04" + b"".join(encode_bytes(e.encode()) for e in entries) + b"\x00" + marker


def block(count, payload, marker=MARKER):
    return encode_long(count) + encode_bytes(payload) + marker


def numbered_block(numbers, marker=MARKER):
    return block(len(numbers), encode(map(report, numbers)), marker)


def fastavro_file(records, schema=REPORT, **options):
    file = BytesIO()
    fastavro.writer(file, schema, records, **options)
    return file.getvalue()


def schema_with(**types):
    types = {"metric": "string", "event_time": "long", "category": "int"} | types
    fields = [{"name": name, "type": kind} for name, kind in types.items() if kind is not None]
    return {"type": "record", "name": "R", "fields": fields}


def read(data, cuts=()):
    """The reports in order, and each loss's reason and count."""
    blocks, losses = read_ranges(data, list(cuts))
    reports = [report for at in sorted(blocks) for report in blocks[at]]
    return reports, [(loss.reason, loss.count) for loss in losses]


def read_times(data, cuts=()):
    reports, losses = read(data, cuts)
    return [report.event_time for report in reports], losses
