import pickle
from io import BytesIO

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fuzz.inputs import encode_bytes, encode_long, mutate
from benchmarks.fuzz.reference import by_origin
from benchmarks.fuzz.targets import read_ranges
from ldpstream import limits
from ldpstream.avro.container import BadContainer, IncompleteHeader, read_chunks, read_header
from tests.avro.files import (
    MARKER,
    block,
    encode,
    fastavro_file,
    header,
    numbered_block,
    read_times,
    report,
    schema_with,
)

HEAD = header()
A, B, C = (numbered_block(range(first, first + 3)) for first in (0, 3, 6))
PAYLOAD = encode(map(report, range(3, 6)))
OTHER_MARKER = MARKER[::-1]
OTHER = header(marker=OTHER_MARKER) + numbered_block([20], OTHER_MARKER) * 2


def assert_read(data, times, losses):
    """Whole, and cut in two at each offset of the data."""
    for cut in range(len(HEAD) - 1, len(data) + 1):
        assert read_times(data, [cut]) == (times, losses), cut


@pytest.mark.parametrize(
    ("middle", "lost"),
    [
        pytest.param(block(2, PAYLOAD), 2, id="count too low"),
        pytest.param(block(-3, PAYLOAD), 1, id="count negative"),
        pytest.param(block(0, PAYLOAD), 1, id="count zero"),
        pytest.param(block(1 << 60, PAYLOAD), 1, id="count absurd"),
        pytest.param(b"\x06\x04" + PAYLOAD + MARKER, 3, id="size too low"),
        pytest.param(b"\x06\x03" + PAYLOAD + MARKER, 1, id="size negative"),
        pytest.param(b"\x06" + encode_long(1 << 62) + PAYLOAD + MARKER, 3, id="size absurd"),
        pytest.param(
            b"\x06" + encode_long(len(PAYLOAD + C)) + PAYLOAD + MARKER, 3, id="size hits a marker"
        ),
        pytest.param(block(3, PAYLOAD[:-1] + b"\x7e"), 3, id="payload"),
        pytest.param(block(3, PAYLOAD, bytes(16)), 3, id="marker"),
        pytest.param(b"\xff" * 40 + MARKER, 1, id="junk"),
    ],
)
def test_damage_costs_only_its_block(middle, lost):
    assert_read(HEAD + A + middle + C, [0, 1, 2, 6, 7, 8], [("damaged_block", lost)])


def test_a_cut_anywhere_keeps_the_whole_blocks():
    body = A + B + C
    for length in range(len(body) + 1):
        whole, rest = divmod(length, len(A))
        losses = [("truncated", 3 if rest > 1 else 1)] if rest else []
        assert read_times(HEAD + body[:length]) == (list(range(3 * whole)), losses)


def test_trailing_junk_is_one_loss():
    assert_read(HEAD + A + b"hello\n", [0, 1, 2], [("truncated", 1)])


def test_empty_blocks_and_a_file_of_none_lose_nothing():
    assert read_times(HEAD) == ([], [])
    assert_read(HEAD + block(0, b"") + A + block(0, b""), [0, 1, 2], [])


def test_a_report_may_contain_the_marker():
    holder = block(1, encode([report(9, bits=MARKER + b"\x02\x02")]))
    assert_read(HEAD + A + holder + B, [0, 1, 2, 9, 3, 4, 5], [])


def test_a_marker_of_zeros_may_overlap_the_reports():
    data = fastavro_file(map(report, range(20)), sync_marker=bytes(16), sync_interval=30)
    assert read_times(data, range(0, len(data), 7)) == (list(range(20)), [])


@pytest.mark.parametrize(
    ("body", "times", "losses"),
    [
        (A + OTHER, [0, 1, 2, 20, 20], []),
        (A + HEAD + B, [0, 1, 2, 3, 4, 5], []),
        (A + OTHER + HEAD + B, [0, 1, 2, 20, 20, 3, 4, 5], []),
        (A + B[:-20] + OTHER, [0, 1, 2, 20, 20], [("damaged_block", 3)]),
        (A + OTHER[:-1], [0, 1, 2, 20], [("truncated", 1)]),
        (A + header(schema_with()), [0, 1, 2], [("damaged_header", 1)]),
    ],
    ids=["two", "same marker", "three", "first cut", "second cut", "same marker, other schema"],
)
def test_joined_containers_are_all_read(body, times, losses):
    data = HEAD + body
    assert read_times(data) == read_times(data, range(0, len(data), 13)) == (times, losses)


def test_a_joined_container_has_its_own_schema_and_codec():
    data = HEAD + A + fastavro_file([report(9)], schema_with(), codec="deflate")
    assert read_times(data) == ([0, 1, 2, 9], [])


def test_a_block_stored_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STORED_BLOCK_BYTES", 50)
    data = HEAD + numbered_block(range(10)) + A
    assert_read(data, [0, 1, 2], [("block_too_large", 10)])


@settings(max_examples=200)
@given(st.randoms(use_true_random=True), st.lists(st.integers(0, 400), max_size=6), st.booleans())
def test_any_tiling_equals_the_whole(rng, cuts, joined):
    data = HEAD + mutate(rng, A + B + mutate(rng, C + A + B)) + mutate(rng, OTHER + C) * joined
    cuts = [len(HEAD) + cut for cut in cuts] + [len(data) - cut // 4 for cut in cuts]
    assert read_ranges(data, cuts) == read_ranges(data, [])


@settings(max_examples=100)
@given(st.randoms(use_true_random=True), st.booleans())
def test_following_a_growing_file_equals_reading_it_at_the_end(rng, damaged):
    body = A + B + C + OTHER
    data = HEAD + (mutate(rng, A + B + C + A) if damaged else body)
    batches, position = [], 0
    lengths = sorted(rng.randint(len(HEAD), len(data)) for _ in range(6))
    for length, final in [*((length, False) for length in lengths), (len(data), True)]:
        file = BytesIO(data[:length])
        for chunk in read_chunks(file, read_header(file), position, length, final=final):
            batches += chunk.decode()
            position = chunk.end
    losses = [loss for batch in batches for loss in batch.losses]
    assert (by_origin(batches), sorted(losses, key=lambda it: it.at)) == read_ranges(data, [])


def test_chunks_are_bounded_and_each_end_resumes_exactly():
    data = HEAD + block(1, encode([report(1, bits=bytes(100_000))])) * 70
    file = BytesIO(data)
    chunks = list(read_chunks(file, read_header(file), 0, len(data)))
    assert len(chunks) > 2
    assert max(len(chunk.data) for chunk in chunks) < 4 << 20
    for done, chunk in enumerate(chunks, 1):
        rest = read_chunks(file, chunk.header, chunk.end, len(data))
        offsets = [at for it in [*chunks[:done], *rest] for at in it.offsets]
        assert offsets == list(range(len(HEAD), len(data), (len(data) - len(HEAD)) // 70))


class CountingFile(BytesIO):
    bytes_read = 0

    def read(self, size=-1):
        data = super().read(size)
        self.bytes_read += len(data)
        return data


@pytest.mark.parametrize("unit", [MARKER, b"Obj\x01" + MARKER, b"\x00\xfe\xff\x01" + MARKER])
def test_dense_damage_is_read_in_linear_time(unit):
    def cost(repeats):
        file = CountingFile(HEAD + unit * repeats + A)
        list(read_chunks(file, read_header(file), 0, 1 << 40))
        return file.bytes_read

    assert cost(4000) < 2.5 * cost(2000)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"metric,time\n", "not_avro"),
        (header(codec="lz77"), "unknown_codec"),
        (header(schema_with(metric=None)), "unusable_schema"),
        (b"Obj\x01\x00" + MARKER, "damaged_header"),
        (b"Obj\x01\x02" + encode_long(1 << 40), "damaged_header"),
        (b"Obj\x01\x08" + encode_bytes(bytes(1 << 20)) * 8 + b"\x00" + MARKER, "damaged_header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_header_has_a_reason(data, reason):
    with pytest.raises(BadContainer) as caught:
        read_header(BytesIO(data))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.reason, str(copy)) == (BadContainer, reason, str(caught.value))


def test_every_cut_of_a_header_is_incomplete():
    for length in range(len(HEAD)):
        with pytest.raises(IncompleteHeader):
            read_header(BytesIO(HEAD[:length]))


def test_a_long_header_is_read():
    assert read_times(fastavro_file([report(1)], metadata={"note": "x" * 100_000})) == ([1], [])
