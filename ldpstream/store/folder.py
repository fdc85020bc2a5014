"""Reading an output folder, and the record of which run it belongs to."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ldpstream import files
from ldpstream.errors import InputError
from ldpstream.monitoring import Pane
from ldpstream.store.statistics import read_statistics

FORMAT_VERSION = 1
RUN_RECORD = "run.json"
SUFFIXES = {"decisions": ".jsonl", "statistics": ".parquet", "rejected": ".jsonl"}

T = TypeVar("T")

_MISSHAPEN = (AttributeError, KeyError, OverflowError, TypeError, ValueError)
_ENCODER = json.JSONEncoder(allow_nan=False, check_circular=False, separators=(",", ":"))


def json_line(record: Mapping[str, Any]) -> bytes:
    """Strict JSON in ASCII, so that no label can hold a character that a reader splits lines on."""
    return _ENCODER.encode(record).encode() + b"\n"


@dataclass(frozen=True)
class Totals:
    """A run's account. `read` is counted by itself, and must equal `counted + rejected`."""

    read: int = 0
    counted: int = 0
    reasons: Mapping[str, int] = field(default_factory=dict)
    decisions: Mapping[str, int] = field(default_factory=dict)  # by outcome
    alerts: int = 0

    @property
    def rejected(self) -> int:
        """Reports that were not counted."""
        return sum(self.reasons.values())


class OutputFolder:
    """The results of `ldpstream run`, at a local path or a URL."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = files.absolute(path)

    def decisions(self) -> Iterator[dict[str, Any]]:
        """Every decision."""
        return self.lines("decisions", dict)

    def rejections(self) -> Iterator[dict[str, Any]]:
        """Every rejected line. Their `count` fields add up to the reports rejected."""
        return self.lines("rejected", dict)

    def panes(self) -> Iterator[Pane]:
        """Every stored statistic."""
        for path in self.results("statistics"):
            with files.open_file(path) as file:
                yield from read_statistics(file, path)

    def lines(self, kind: str, take: Callable[[dict[str, Any]], T]) -> Iterator[T]:
        """What `take` makes of each line. If it cannot use one, the error names that line."""
        for path in self.results(kind):
            with files.open_file(path) as file:
                for number, line in enumerate(file, 1):
                    try:
                        if line.strip():
                            yield take(_parse(line))
                    except _MISSHAPEN as error:
                        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                        raise InputError(
                            f"{path}, line {number} is damaged ({cause}): remove the line, or run "
                            "again into a new folder"
                        ) from None

    def results(self, kind: str) -> list[str]:
        """The finished files of one kind."""
        folder = files.join(self.path, kind)
        return [
            info.path
            for info in files.walk(folder)
            if (name := os.path.basename(info.path)).endswith(SUFFIXES[kind])
            and not name.startswith(".")
            and info.path == files.join(folder, name)
        ]

    def private(self, *names: str) -> str:
        """A path in the part of the folder that holds ldpstream's own records."""
        return files.join(self.path, ".ldpstream", *names)

    def read_record(self, name: str) -> dict[str, Any] | None:
        """One of ldpstream's own JSON records, or None if it has not been written."""
        path = self.private(name)
        if (data := files.read(path)) is None:
            return None
        try:
            record = dict(json.loads(data))
        except (TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}): use a new output folder") from None
        if (version := record.pop("format_version", None)) != FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, which needs a later ldpstream")
        return record

    def write_record(self, name: str, record: Mapping[str, Any]) -> None:
        """Replace one of ldpstream's own records."""
        files.write(self.private(name), json_line({"format_version": FORMAT_VERSION, **record}))


def _parse(line: bytes) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(record := json.loads(line), dict):
            return record
    raise ValueError("it is not a whole JSON object")
