"""The package's own Avro schemas."""

import json
from functools import cache
from pathlib import Path
from typing import Any, Literal

from fastavro.schema import fingerprint, to_parsing_canonical_form

_PACKAGE = Path(__file__).parent.parent


@cache
def schema_text(name: Literal["report", "decision"]) -> str:
    """A schema as compact JSON, from the installed package or else from the checkout."""
    path = _PACKAGE / "schemas" / f"{name}.avsc"
    if not path.exists():
        path = _PACKAGE.parent / "schemas" / path.name
    return json.dumps(json.loads(path.read_bytes()), separators=(",", ":"))


def load_schema(name: Literal["report", "decision"]) -> dict[str, Any]:
    """A fresh copy of a schema.

    >>> load_schema("report")["name"]
    'Report'
    """
    return json.loads(schema_text(name))


@cache
def single_object_prefix() -> bytes:
    """What precedes a report in the single-object encoding: a marker and the schema's CRC-64."""
    canonical = to_parsing_canonical_form(load_schema("report"))
    return b"\xc3\x01" + bytes.fromhex(fingerprint(canonical, "CRC-64-AVRO"))
