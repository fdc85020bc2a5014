"""Decisions in any order in, each monitor and segment in time order out, by way of the disk."""

import pickle
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ldpstream.report.monitor import MonitorInfo
from ldpstream.report.windows import Window


@dataclass(frozen=True)
class Series:
    """One monitor and segment. Each iteration reads its windows afresh, in time order."""

    id: int
    monitor: MonitorInfo
    segment: str
    database: sqlite3.Connection
    key: int  # in the database. Unlike `id`, it depends on the order of the input.

    def __iter__(self) -> Iterator[Window]:
        query = "SELECT content FROM windows WHERE series = ? ORDER BY time"
        return (pickle.loads(content) for (content,) in self.database.execute(query, (self.key,)))


class Spool:
    """A private temporary database, which is gone once it is closed."""

    def __init__(self) -> None:
        self.monitors: dict[str, MonitorInfo] = {}
        self._keys: dict[tuple[str, str], int] = {}
        self._database = sqlite3.connect("")
        self._database.execute(
            "CREATE TABLE windows (series, time, content, UNIQUE (series, time))"
        )

    def close(self) -> None:
        self._database.close()

    def add(self, decision: Mapping[str, Any]) -> None:
        """Put aside one decision."""
        name, segment = str(decision["monitor"]), str(decision["segment"])
        if name not in self.monitors:
            self.monitors[name] = MonitorInfo.from_decision(decision)
        window = self.monitors[name].read(decision)
        key = self._keys.setdefault((name, segment), len(self._keys))
        row = (key, window.end, pickle.dumps(window))
        self._database.execute("INSERT OR REPLACE INTO windows VALUES (?, ?, ?)", row)

    def series(self) -> list[Series]:
        """Every series so far, by monitor and segment."""
        return [
            Series(position, self.monitors[name], segment, self._database, key)
            for position, ((name, segment), key) in enumerate(sorted(self._keys.items()))
        ]
