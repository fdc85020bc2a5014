import pytest

from ldpstream.text import Vocabulary, evident_encoding, readings, show


@pytest.mark.parametrize("text", ["time,status\n1,ok\n", "時刻,状態\n2024-01-01,遅い\n"])
@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_marked_and_wide_encodings_are_recognised(text, saved_as):
    raw = text.encode(saved_as)
    assert raw.decode(evident_encoding(raw)) == text


@pytest.mark.parametrize("raw", [b"", b"ok", "café".encode("cp1252"), b"a,b\n" * 20 + b"\0"])
def test_other_bytes_give_nothing_away(raw):
    assert evident_encoding(raw) is None


def test_utf8_has_one_reading_and_a_code_page_has_many():
    assert readings("café".encode()) == ["café"]
    assert {"café", "cafй"} <= set(readings("café".encode("cp1252")))


@pytest.mark.parametrize("typed", ["CAFÉ", " café\u00a0", "cafe\u0301", "\ufeffcafé", "\uff43afé"])
def test_appearance_does_not_matter(typed):
    assert Vocabulary(["cafe", "café"]).find(typed) == 1


def test_names_that_differ_only_in_case_must_be_spelled_exactly():
    known = Vocabulary(["Mb", "MB"])
    assert [known.find(text) for text in ("Mb", " MB", "mb")] == [0, 1, None]
    assert known.hint("mb") == "did you mean 'Mb' or 'MB'?"


def test_messages_stay_short_and_printable():
    assert show("\x1b[2J") == r"'\x1b[2J'"
    assert len(show("x" * 10_000)) < 70
    assert Vocabulary(map(str, range(100))).hint("many").endswith("'11' and 88 more")
