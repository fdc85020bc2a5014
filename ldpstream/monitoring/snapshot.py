"""Saved state as bytes: a version, a checksum, JSON, and then the raw arrays that it refers to."""

import json
import math
import struct
import zlib
from typing import Any

import numpy as np

from ldpstream.errors import InputError

VERSION = 1

_MAGIC = b"LDPE"
_HEADER = struct.Struct("<4sIIQ")  # magic, version, checksum of the rest, bytes of JSON


def pack(state: Any) -> bytes:
    """Serialize JSON values and arrays of 64-bit numbers, exactly."""
    arrays: list[bytes] = []

    def refer(array: np.ndarray) -> dict[str, Any]:
        dtype = "<f8" if array.dtype.kind == "f" else "<i8"
        arrays.append(array.astype(dtype, copy=False).tobytes())
        return {"dtype": dtype, "shape": array.shape}

    text = json.dumps(state, default=refer, separators=(",", ":")).encode()
    body = b"".join([text, *arrays])
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body), len(text)) + body


def unpack(data: bytes) -> Any:
    """The inverse of `pack`."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise InputError("this is not a saved monitoring state")
    _, version, checksum, offset = _HEADER.unpack_from(data)
    if version != VERSION:
        raise InputError(
            f"the saved monitoring state has format {version} and this release reads {VERSION}: "
            "use the release that wrote it, or start afresh"
        )
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise InputError("the saved monitoring state is damaged: restore it, or start afresh")

    def resolve(value: dict[str, Any]) -> Any:
        nonlocal offset
        if "dtype" not in value:
            return value
        array = np.frombuffer(body, value["dtype"], math.prod(value["shape"]), offset)
        offset += array.nbytes
        return array.reshape(value["shape"]).copy()

    return json.loads(bytes(body[:offset]), object_hook=resolve)
