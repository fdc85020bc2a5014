"""Cells that name a category or a segment."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldpstream import limits
from ldpstream.tabular.batch import BadValue, read_distinct
from ldpstream.text import Vocabulary, clean, fold, readings, show

_ENCODING_FIX = "name the file's code page, as in --encoding cp1252, or save it as UTF-8"
_MAX_EXAMPLES = 1000


class LabelReader:
    """Turns cells into indices of `labels`. Unknown ones count as `other`, if that is given."""

    def __init__(self, labels: Vocabulary, other: int | None = None) -> None:
        self._known = labels
        self._other = other
        self.caught = 0  # rows that counted as `other` because their label is unknown
        self.examples: Counter[str] = Counter()

    def read(self, column: pa.Array) -> NDArray[np.int64]:
        """The index of each cell."""
        found, rows = read_distinct(column, self._find)
        counts = np.bincount(rows, minlength=len(found)).tolist()
        for result, count in zip(found, counts, strict=True):
            if isinstance(result, str):
                self.caught += count
                if result in self.examples or len(self.examples) < _MAX_EXAMPLES:
                    self.examples[result] += count
        indices = [self._other if isinstance(result, str) else result for result in found]
        return np.array(indices, np.int64)[rows]

    def _find(self, raw: bytes) -> int | str:
        """A label's index, or the quoted text of a cell that goes to the catch-all."""
        index = _match(self._known, raw)
        if index is not None:
            return index
        if self._other is not None:
            return _show(raw)
        raise BadValue(f"{self._diagnose(raw)} Or name a catch-all with --other LABEL.")

    def _diagnose(self, raw: bytes) -> str:
        text = clean(raw.decode(errors="replace"))
        if not text:
            return "the cell is empty: fill it."
        unknown = f"{show(text)} is not a label of the metric"
        if "\ufffd" in text:
            return f"{unknown}, and is not UTF-8: {_ENCODING_FIX}."
        for name in self._known.names:
            if name.lstrip("0") == text:
                return f"{unknown}: if it was {show(name)}, export the column as text."
        hint = self._known.hint(text)
        return f"{unknown}: {hint}" if hint.endswith("?") else f"{unknown} ({hint}): correct it."


class SegmentReader:
    """Turns cells into segments, spelled as in the metric's allow-list if it has one."""

    def __init__(self, allowed: Collection[str] | None, most: int) -> None:
        self._allowed = None if allowed is None else Vocabulary(sorted(allowed))
        self._most = most
        self._seen: dict[str, str] = {}

    def read(self, column: pa.Array) -> NDArray[np.object_]:
        """The segment of each cell."""
        segments, rows = read_distinct(column, self._find)
        return np.array(segments, object)[rows]

    def _find(self, raw: bytes) -> str:
        if self._allowed is None:
            return self._admit(raw)
        index = _match(self._allowed, raw)
        if index is None:
            hint = self._allowed.hint(raw.decode(errors="replace"))
            raise BadValue(f"{_show(raw)} is not among the metric's segments: {hint}")
        return self._allowed.names[index]

    def _admit(self, raw: bytes) -> str:
        try:
            segment = clean(raw.decode())
        except UnicodeDecodeError:
            raise BadValue(f"{_show(raw)} is not UTF-8: {_ENCODING_FIX}") from None
        if len(segment.encode()) > limits.MAX_STRING_BYTES:
            raise BadValue(f"{_show(raw)} is over {limits.MAX_STRING_BYTES} bytes: shorten it")
        earlier = self._seen.setdefault(fold(segment), segment)
        if earlier != segment:
            raise BadValue(
                f"{show(segment)} may or may not be the earlier segment {show(earlier)}: spell "
                "them alike, or list the true ones as segments = [...] in the monitor file"
            )
        if len(self._seen) > self._most:
            raise BadValue(
                f"there are over {self._most:,} segments: a segment is a broad public group, such "
                "as a region, and never an id"
            )
        return segment


def _match(known: Vocabulary, raw: bytes) -> int | None:
    """The one name that a cell spells, in whichever code page it may be."""
    texts = readings(raw)
    found = {index for text in texts for index in known.matches(text)}
    # A column of whole numbers with a gap in it comes out of a data frame as floats.
    if not found and (whole := re.fullmatch(rb"\s*(-?\d+)[.,]0+\s*", raw)):
        found = set(known.matches(whole[1].decode()))
    if len(found) > 1:
        choices = " or ".join(show(known.names[index]) for index in sorted(found))
        fix = "spell it exactly" if len(texts) == 1 else _ENCODING_FIX
        raise BadValue(f"{_show(raw)} could be {choices}: {fix}")
    return found.pop() if found else None


def _show(raw: bytes) -> str:
    return show(raw.decode(errors="replace").strip())
