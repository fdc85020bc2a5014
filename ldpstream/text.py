"""Text as people save and type it: its encoding, and names that differ only in appearance."""

import codecs
import difflib
import unicodedata
from collections.abc import Iterable

# Tried on bytes that are not UTF-8. Nothing in a file says which one it uses, so a reading is
# believed only where it spells a name that is already known.
CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *("iso8859-15", "iso8859-2", "koi8-r", "mac-roman", "cp437", "cp850", "cp852", "cp866"),
    *("cp932", "euc-jp", "gb18030", "cp949", "cp950"),
)

_MARKS = (  # The little-endian mark of UTF-32 begins with that of UTF-16, so it goes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))
_TYPOGRAPHIC = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014\u2212", "''\"\"---")


def evident_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do.

    >>> evident_encoding("ok".encode("utf-16-be"))
    'utf-16-be'
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(head[:4096]) // 20):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def readings(raw: bytes) -> list[str]:
    """What some bytes may say: their UTF-8 reading, or else one for each code page they fit."""
    try:
        return [raw.decode()]
    except UnicodeDecodeError:
        found = (raw.decode(page, "replace") for page in CODE_PAGES)
        return list(dict.fromkeys(text for text in found if "\ufffd" not in text))


def clean(text: str) -> str:
    """Text without surrounding space or invisible marks, and with its accents composed."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).strip())


def fold(text: str) -> str:
    """The form shared by spellings that differ in letter case, spacing or typography.

    >>> fold(" Timed  OUT") == fold("timed out")
    True
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", clean(text)).translate(_TYPOGRAPHIC)
    return " ".join(text.casefold().split())


def show(text: str) -> str:
    """Text quoted for a message: cut short, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Vocabulary:
    """A list of names, looked up as people type them.

    >>> Vocabulary(["ok", "slow"]).find(" SLOW ")
    1
    """

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(names)
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            self._exact.setdefault(clean(name), []).append(index)
            self._folded.setdefault(fold(name), []).append(index)

    def matches(self, text: str) -> list[int]:
        """The positions of the names that `text` may mean. An exact spelling wins."""
        return self._exact.get(clean(text)) or self._folded.get(fold(text), [])

    def find(self, text: str) -> int | None:
        """The position of the one name that `text` means."""
        matches = self.matches(text)
        return matches[0] if len(matches) == 1 else None

    def hint(self, text: str) -> str:
        """What to write instead of an unknown name: the nearest one, or else the choices."""
        near = difflib.get_close_matches(fold(text)[:100], list(self._folded)[:10_000], n=1)
        if near:
            names = (show(self.names[index]) for index in self._folded[near[0]])
            return f"did you mean {' or '.join(names)}?"
        more = f" and {len(self.names) - 12} more" if len(self.names) > 12 else ""
        return f"the choices are {', '.join(map(show, self.names[:12]))}{more}"
