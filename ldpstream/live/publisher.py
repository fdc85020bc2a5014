"""Decides closed windows and writes them out, so that doing it twice changes nothing.

A file is named after the time at which its windows end, and holds all of a metric's windows that
end then. Progress is saved last. After a crash the same files are simply written again.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any

from ldpstream import files
from ldpstream.config import Config
from ldpstream.ingest.rejections import Line
from ldpstream.monitoring import Evaluator, Pane
from ldpstream.store import OutputFolder
from ldpstream.store.folder import SUFFIXES, json_line
from ldpstream.store.progress import file_stem, load_progress, save_progress
from ldpstream.store.references import References
from ldpstream.store.statistics import StatisticsWriter
from ldpstream.times import format_time
from ldpstream.transport.sinks import Sink

_log = logging.getLogger(__name__)


def write_rejected(folder: OutputFolder, stem: str, lines: Iterable[Line]) -> None:
    """Write one file of rejected lines."""
    files.write(_path(folder, "rejected", stem), b"".join(map(json_line, lines)))


def time_stem(name: str, time: str) -> str:
    """A file name, less its suffix, that sorts by time."""
    return f"{name}-{time.translate(str.maketrans('', '', '-:.'))}"


class Publisher:
    """One metric's monitors, as the folder last saw them."""

    def __init__(
        self, config: Config, metric: str, references: References, folder: OutputFolder
    ) -> None:
        self._metric, self._folder = metric, folder
        saved = load_progress(folder, metric)
        self.evaluator = (
            Evaluator.load(config, metric, saved, references)
            if saved
            else Evaluator(config, metric, references)
        )

    def publish(
        self, panes: Sequence[Pane], until: int, sink: Sink | None = None
    ) -> Iterator[dict[str, Any]]:
        """Write and yield what closes by `until`. Panes written before are passed over."""
        if until <= self.evaluator.time:
            return
        panes = [pane for pane in panes if pane.summary.n and pane.end > self.evaluator.time]
        for end, group in groupby(panes, attrgetter("end")):
            with files.create(self._path("statistics", format_time(end))) as file:
                writer = StatisticsWriter(file)
                for pane in group:
                    writer.write(pane)
                writer.close()
        decided = self.evaluator.advance(panes, until)
        for time, ending in groupby(decided, itemgetter("window_end")):
            decisions = list(ending)
            files.write(self._path("decisions", time), b"".join(map(json_line, decisions)))
            if sink:
                sink.send(decisions)
            for decision in decisions:
                if decision["alert"]:
                    _log.warning("%s", _describe(decision))
            yield from decisions
        save_progress(self._folder, self._metric, until, self.evaluator.dump())

    def _path(self, kind: str, time: str) -> str:
        return _path(self._folder, kind, time_stem(file_stem(self._metric), time))


def _path(folder: OutputFolder, kind: str, stem: str) -> str:
    return files.join(folder.path, kind, stem + SUFFIXES[kind])


def _describe(decision: dict[str, Any]) -> str:
    segment = f" in segment {decision['segment']!r}" if decision["segment"] else ""
    changes = (decision["incident"] or {}).get("moved") or decision["moved"]
    moved = ", ".join(
        f"{change['category']!r} {change['difference']:+.1%}" for change in changes[:3]
    )
    alert = f"alert from {decision['monitor']!r}{segment} at {decision['window_end']}"
    return f"{alert}: {moved}" if moved else alert
