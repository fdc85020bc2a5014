"""Read an output folder, naming the line that is not what it should be."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ldpstream.errors import InputError
from ldpstream.report.spool import Spool
from ldpstream.store import OutputFolder, files


def read_decisions(folder: OutputFolder, spool: Spool) -> None:
    """Put all decisions in the spool. A folder with none is an error."""
    if not files.is_url(folder.path) and not os.path.isdir(folder.path):
        raise InputError(f"{folder.path} is not a folder: name the --output of an earlier run")
    _each_line(folder, "decisions", spool.add)
    if not spool.monitors:
        parent, name = os.path.split(folder.path.rstrip("/" + os.sep))
        if name in ("decisions", "statistics", "rejected"):
            raise InputError(
                f"{folder.path} is one part of an output folder: name its parent, {parent or '.'}"
            )
        raise InputError(
            f"there are no decisions in {files.join(folder.path, 'decisions')}: name the --output "
            "of a run, and if it is a live run, wait until its first window has closed"
        )


def count_rejections(folder: OutputFolder) -> list[dict[str, Any]]:
    """The exact total and one example for each reason, the most frequent first."""
    reasons: dict[str, dict[str, Any]] = {}

    def add(line: dict[str, Any]) -> None:
        reason = str(line["reason"])
        example = {key: str(line.get(key, "")) for key in ("detail", "source")}
        total = reasons.setdefault(reason, {"reason": reason, "count": 0, **example})
        total["count"] += int(line["count"])

    _each_line(folder, "rejected", add)
    return sorted(reasons.values(), key=lambda total: -total["count"])


def _each_line(folder: OutputFolder, kind: str, take: Callable[[dict[str, Any]], None]) -> None:
    for path in folder.results(kind):
        with files.open_file(path) as file:
            for number, line in enumerate(file, 1):
                try:
                    if line.strip():
                        take(_parse(line))
                except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
                    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                    raise InputError(
                        f"{path}, line {number} is damaged ({cause}): remove the line, or run "
                        "again into a new folder"
                    ) from None


def _parse(line: bytes) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(record := json.loads(line), dict):
            return record
    raise ValueError("it is not a whole JSON object")
