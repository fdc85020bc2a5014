import csv
import io
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldpstream.errors import InputError, UsageError
from ldpstream.tabular import delimited


def read(text, piece=delimited.PIECE_CHARS):
    """Each row's place, and its cells under a and c."""
    with mock.patch.object(delimited, "PIECE_CHARS", piece):
        return [
            (batch.place(row), *(cell.as_py().decode().strip() for cell in cells))
            for batch in delimited.read_delimited(io.StringIO(text), ["a", "c"])
            for row, cells in enumerate(zip(*batch.columns.values(), strict=True))
        ]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    rows=st.lists(st.tuples(*[st.text('x1é ,;\t|"\n\0\\', max_size=4)] * 3), max_size=12),
    delimiter=st.sampled_from(delimited.DELIMITERS),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    piece=st.sampled_from([1, 7, 30, 1000]),
)
def test_cells_and_lines_survive_wherever_the_pieces_are_cut(rows, delimiter, quoting, piece):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerow("abc")
    expected = []
    for a, b, c in rows:
        if (a + b + c).strip():
            expected.append((f"line {len(file.getvalue().split(chr(10)))}", a.strip(), c.strip()))
        writer.writerow((a, b, c))
    with mock.patch.object(delimited, "MAX_TITLE_LINES", 1):  # or the head would be one piece
        assert read(file.getvalue(), piece) == expected


def test_regular_rows_never_take_the_slow_path():
    with mock.patch.object(delimited, "_parse_irregular", side_effect=AssertionError):
        rows = read('a,b,c\n1,"x,\n""y""",2\n\n3,,4')
    assert rows == [("line 2", "1", "2"), ("line 5", "3", "4")]


@pytest.mark.parametrize(
    "row", ["1,x,2", "1,x,2,,,", '1, "x,y" , 2', '1,5" disk,2', '1,"big" disk,2']
)
def test_ragged_and_loosely_quoted_rows(row):
    assert read(f"a,b,c,d\n{row}\n   \n,,,\n3,y,4,z") == [
        ("line 2", "1", "2"),
        ("line 5", "3", "4"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,c,note\n1,2,x\n3,4,"oops\n5,6,y\n', "line 3: .* quote"),
        ('a,c,note\n1,2,"oops\n3,4,x\n5,6,"y"\n', "line 2: .* quote"),
        ('a,c,"note\n1,2,x\n3,4,y\n', "line 1: .* quote"),
        ('a,c,note\n1,2,"oops\n' + "3,4,x\n" * 300_000, "line 2: .* quote"),
        ("a,b,c\n1,x,2\n1,x,y,2\n", "line 3: .* 4 cell.* quote any cell that holds ','"),
        ("a,b,c\n1,x,2\n1,x", "line 3: .* 2 cell"),
        ("a,c\n" + "x" * 3_000_000, "characters long"),
        ("\n \n", "empty"),
    ],
    ids=range(8),
)
def test_rows_are_never_lost_or_shifted_in_silence(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Export\nA;b;cc\n1;2;3\n", "no column 'c': did you mean 'cc'"),
        ("a,c,c\n1,2,3\n", "columns 2 and 3 are both 'c'"),
    ],
)
def test_a_doubtful_header(text, message):
    with pytest.raises(UsageError, match=message):
        read(text)
