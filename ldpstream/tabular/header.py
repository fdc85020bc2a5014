"""Finding the columns that the user named among a file's headings."""

import re
from collections.abc import Callable, Sequence

from ldpstream.errors import UsageError
from ldpstream.text import Vocabulary, clean, fold, readings, show


def column_positions(headings: Sequence[str], name: str) -> list[int]:
    """The headings that are `name`, by the strictest comparison that finds any.

    >>> column_positions(["id", " Event Time"], "event_time")
    [1]
    """
    spellings = [readings(heading.encode(errors="surrogateescape")) for heading in headings]
    forms: tuple[Callable[[str], str], ...] = (clean, fold, _run_together)
    for form in forms:
        wanted = form(name)
        found = [i for i, texts in enumerate(spellings) if wanted in map(form, texts)]
        if found:
            return found
    return []


def find_columns(headings: Sequence[str], names: Sequence[str]) -> list[int]:
    """The position of each name, which must be there exactly once."""
    positions = []
    for name in names:
        found = column_positions(headings, name)
        if not found:
            raise UsageError(f"there is no column {show(name)}: {Vocabulary(headings).hint(name)}")
        if len(found) > 1:
            raise UsageError(
                f"columns {found[0] + 1} and {found[1] + 1} are both {show(name)}: rename one"
            )
        if found[0] in positions:
            # A private column that is also the segment would be published in the clear.
            raise UsageError(f"column {show(name)} is named twice: each column has one role")
        positions.append(found[0])
    return positions


def _run_together(name: str) -> str:
    return re.sub(r"[\s_.-]", "", fold(name))
