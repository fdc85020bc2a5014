"""The `expected` key of a goodness-of-fit monitor, in each of the forms it can take."""

from collections.abc import Sequence

from ldpstream.config.section import describe, finite
from ldpstream.errors import UsageError
from ldpstream.mechanisms import Domain
from ldpstream.text import Vocabulary, fold, show


def read_expected(place: str, value: object, domain: Domain) -> tuple[float, ...]:
    """One share for each label of the domain, in its order."""
    if isinstance(value, str) and fold(value) == "uniform":
        return (1 / len(domain.labels),) * len(domain.labels)
    if domain.rows and domain.columns and _is_nested(value):
        cells = [
            cell
            for row_place, row in _in_order(place, value, domain.rows)
            for cell in _in_order(row_place, row, domain.columns)
        ]
    else:
        cells = _in_order(place, value, domain.labels)
    shares = [finite(*cell) for cell in cells]
    if abs(sum(shares) - 100) < 1:
        raise UsageError(f"{place}: shares must sum to 1: write fractions, not percentages")
    try:
        return tuple(domain.shares(shares).tolist())
    except UsageError as error:
        raise UsageError(f"{place}: {error}: adjust the shares") from None


def _is_nested(value: object) -> bool:
    items = list(value.values()) if isinstance(value, dict) else value
    return isinstance(items, list) and any(isinstance(item, list | dict) for item in items)


def _in_order(place: str, value: object, labels: Sequence[str]) -> list[tuple[str, object]]:
    """The entries of a list or table, in the order of `labels`, each with its place."""
    if isinstance(value, list):
        if len(value) != len(labels):
            raise UsageError(
                f"{place}: has {len(value)} entries for {len(labels)} labels: give one for each"
            )
        return [(f"{place}[{index}]", entry) for index, entry in enumerate(value)]
    if not isinstance(value, dict):
        raise UsageError(
            f'{place}: must be a table or a list of shares, or "uniform", not {describe(value)}'
        )
    known = Vocabulary(labels)
    entries: dict[int, tuple[str, object]] = {}
    for key, entry in value.items():
        index = known.find(key)
        if index is None:
            raise UsageError(f"{place}: the metric has no label {show(key)}: {known.hint(key)}")
        if index in entries:
            raise UsageError(f"{place}: {show(labels[index])} is given twice: remove one")
        entries[index] = (f"{place}.{key}", entry)
    for index, label in enumerate(labels):
        if index not in entries:
            raise UsageError(f"{place}: {show(label)} has no share: add it, even if it is 0")
    return [entries[index] for index in range(len(labels))]
