"""Avro's variable-length integers, for the few that frame a header or a block."""

MAX_BYTES = 10


def read_long(data: bytes, at: int) -> tuple[int, int]:
    """The integer at an offset, and the offset after it.

    Raises IndexError if the data ends first, and ValueError if it does not fit in 64 bits.

    >>> read_long(b"\\x81\\x01", 0)
    (-65, 2)
    """
    zigzag = shift = 0
    while True:
        byte = data[at]
        at += 1
        if shift == 63 and byte > 1:
            raise ValueError("an integer is longer than 64 bits")
        zigzag |= (byte & 0x7F) << shift
        if byte < 0x80:
            return (zigzag >> 1) ^ -(zigzag & 1), at
        shift += 7


def encode_long(value: int) -> bytes:
    """The bytes of an integer."""
    zigzag = (value << 1) ^ (value >> 63)
    encoded = bytearray()
    while zigzag >= 0x80:
        encoded.append(zigzag & 0x7F | 0x80)
        zigzag >>= 7
    encoded.append(zigzag)
    return bytes(encoded)


def encode_bytes(value: bytes) -> bytes:
    """A string of bytes, after its length."""
    return encode_long(len(value)) + value
