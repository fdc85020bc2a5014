import tracemalloc

import pytest

from benchmarks.fuzz.inputs import encode_long
from ldpstream import limits
from ldpstream.avro.codecs import CODECS, CorruptData, TooLarge, decompress
from tests.avro.files import block, encode, fastavro_file, header, read_times, report

COMPRESSING = ["deflate", "snappy", "bzip2", "xz", "zstandard"]


@pytest.mark.parametrize("codec", ["null", *COMPRESSING])
def test_files_from_fastavro_are_read(codec):
    data = fastavro_file(map(report, range(500)), codec=codec, sync_interval=900)
    assert read_times(data) == (list(range(500)), [])


@pytest.mark.parametrize("codec", COMPRESSING)
def test_a_bomb_is_refused_in_bounded_memory_and_its_neighbour_counts(codec, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BLOCK_BYTES", 1 << 20)
    compress = CODECS[codec].compress
    bomb = compress(bytes(32 << 20))
    data = header(codec=codec) + block(9, bomb) + block(1, compress(encode([report(7)])))
    tracemalloc.start()
    try:
        assert read_times(data) == ([7], [("block_too_large", 9)])
        assert tracemalloc.get_traced_memory()[1] < 24 << 20
    finally:
        tracemalloc.stop()


def test_snappy_is_refused_on_its_claimed_length():
    with pytest.raises(TooLarge):
        decompress("snappy", encode_long(1 << 30) + bytes(8))


@pytest.mark.parametrize("codec", COMPRESSING)
def test_every_cut_of_a_stream_is_corrupt(codec):
    packed = CODECS[codec].compress(b"reports " * 20)
    for length in range(len(packed)):
        with pytest.raises(CorruptData):
            decompress(codec, packed[:length])


def test_snappy_checks_its_checksum():
    packed = CODECS["snappy"].compress(b"reports")
    with pytest.raises(CorruptData, match="checksum"):
        decompress("snappy", packed.replace(b"reports", b"retorts"))


@pytest.mark.parametrize("codec", ["bzip2", "xz", "zstandard"])
def test_a_block_may_hold_several_streams_but_not_endless_ones(codec):
    packed = CODECS[codec].compress(b"ab")
    assert decompress(codec, packed * 3) == b"ababab"
    with pytest.raises(CorruptData, match="streams"):
        decompress(codec, packed * 100)


@pytest.mark.parametrize("codec", COMPRESSING)
def test_output_of_several_steps_is_whole(codec):
    data = bytes(9 << 20) + b"end"
    assert decompress(codec, CODECS[codec].compress(data)) == data
