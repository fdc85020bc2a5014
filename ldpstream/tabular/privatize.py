"""From a table of true values to a file of reports."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ldpstream import limits
from ldpstream.atomic import atomic_file
from ldpstream.avro.writer import ReportWriter
from ldpstream.config import Config
from ldpstream.errors import InputError, UsageError
from ldpstream.mechanisms import Mechanism
from ldpstream.tabular.rows import RowReader
from ldpstream.tabular.source import Table
from ldpstream.text import Vocabulary, show
from ldpstream.times import format_duration

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Privatized:
    """What was written."""

    metric: str
    reports: int
    earliest: int
    latest: int


def privatize(
    config: Config,
    metric: str,
    table: Table,
    output: Path,
    *,
    other: Sequence[str] = (),
    round_time: int = 1,
    codec: str = "null",
    seed: int | None = None,
) -> Privatized:
    """Write one report for each row, in order. On any error, nothing is written.

    `other` holds catch-all labels. Times are rounded down to a multiple of `round_time`.
    A `seed` makes the reports repeatable, and so takes away their privacy.
    """
    metric = _find_metric(config, metric)
    mechanism = config.metrics[metric]
    reader = RowReader(config, metric, table, other)
    _check_output(output, table)
    _check_rounding(round_time, config, metric)
    rng = None if seed is None else np.random.default_rng(seed)
    if rng:
        _LOG.warning("whoever knows the seed can undo the noise: these reports are not private")
    count, earliest, latest = 0, limits.LATEST_TIME_MS, limits.EARLIEST_TIME_MS
    with (
        atomic_file(output) as file,
        ReportWriter(file, codec) as writer,
        tqdm(unit=" rows", unit_scale=True, disable=None, leave=False, delay=1) as progress,
    ):
        for values, times, segments in reader.read(_batch_rows(mechanism)):
            times = times - times % round_time
            writer.write(metric, mechanism, mechanism.randomize(values, rng=rng), times, segments)
            count += len(values)
            earliest, latest = min(earliest, int(times.min())), max(latest, int(times.max()))
            progress.update(len(values))
        if not count:
            raise InputError(f"{table.path}: there are no rows under the header")
    for note in reader.notes():
        _LOG.warning(note)
    return Privatized(metric, count, earliest, latest)


def _find_metric(config: Config, name: str) -> str:
    known = Vocabulary(config.metrics)
    index = known.find(name)
    if index is None:
        raise UsageError(f"--metric {show(name)} is not in the monitor file: {known.hint(name)}")
    return known.names[index]


def _check_output(output: Path, table: Table) -> None:
    if output.exists() and not output.is_file():
        raise UsageError(f"--output {output} is not a file: name one, such as reports.avro")
    if output.exists() and table.path.exists() and output.samefile(table.path):
        raise UsageError(f"--output {output} would overwrite the input: name another file")


def _check_rounding(round_time: int, config: Config, metric: str) -> None:
    if round_time <= 0:
        raise UsageError("--round-time must be longer than zero, such as 1m")
    if config.monitors_of(metric) and config.pane(metric) % round_time:
        raise UsageError(
            f"--round-time {format_duration(round_time)} would move reports into earlier windows: "
            f"use {format_duration(config.pane(metric))}, or a time that divides it"
        )


def _batch_rows(mechanism: Mechanism) -> int:
    """A number that depends on the metric alone, so that a seed's reports do too."""
    entries = 1 if mechanism.payload == "category" else mechanism.size
    return max(1, min(1 << 16, (1 << 21) // entries))
