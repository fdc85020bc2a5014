"""The Beam metrics, all in the namespace `ldpstream`."""

from collections.abc import Iterable, Mapping
from typing import Any

from apache_beam.metrics import Metrics

from ldpstream.ingest.rejections import Line

NAMESPACE = "ldpstream"


def count_reports(read: int, counted: int, rejected: Iterable[Line]) -> None:
    """Add to the account of reports."""
    Metrics.counter(NAMESPACE, "reports_read").inc(read)
    Metrics.counter(NAMESPACE, "reports_counted").inc(counted)
    total = Metrics.counter(NAMESPACE, "reports_rejected")
    total.inc(0)
    for line in rejected:
        total.inc(line["count"])
        Metrics.counter(NAMESPACE, f"rejected_{line['reason']}").inc(line["count"])


def count_decision(decision: Mapping[str, Any]) -> None:
    """Add to the numbers of decisions and of alerts."""
    Metrics.counter(NAMESPACE, "decisions").inc()
    Metrics.counter(NAMESPACE, "alerts").inc(int(decision["alert"]))


def set_gauges(**values: int | None) -> None:
    """Publish those of a live run's readings that are known."""
    for name, value in values.items():
        if value is not None:
            Metrics.gauge(NAMESPACE, name).set(value)
