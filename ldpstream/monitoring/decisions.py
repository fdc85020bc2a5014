"""A window's results as the plain record of `schemas/decision.avsc`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ldpstream.inference import Intervals, client_health, estimate_shares
from ldpstream.mechanisms.arrays import Floats
from ldpstream.monitoring.alarm import Verdict
from ldpstream.monitoring.moves import MAX_MOVED, moves, rounded
from ldpstream.monitoring.windows import Window
from ldpstream.times import format_time

Decision = dict[str, Any]

MAX_SHARES = 1024  # A larger domain lists the categories that moved, then its largest.

_time = lru_cache(maxsize=64)(format_time)  # Every segment of a window has the same times.


def decide(window: Window, verdict: Verdict | None) -> Decision:
    """Test a window. `verdict` is its monitor's alarm's, if the monitor has one."""
    monitor, summary = window.monitor, window.summary
    domain = summary.mechanism.domain
    result = window.test()
    health = client_health(summary)
    outcome = result.decision if result else "insufficient_data"
    moved = list(result.moved[:MAX_MOVED]) if result else []
    shares = (result and result.shares) or estimate_shares(summary, alpha=monitor.alpha)
    labelled_table = domain.rows is not None and summary.mechanism.size <= MAX_SHARES
    return {
        "id": window.id,
        "monitor": monitor.name,
        "metric": monitor.metric,
        "segment": window.segment,
        "test": monitor.test,
        "mechanism": summary.mechanism.name,
        "window_start": _time(window.start),
        "window_end": _time(window.end),
        "n": summary.n,
        "statistic": result and result.statistic,
        "df": result and result.df,
        "p_value": result and result.pvalue,
        "alpha": monitor.alpha,
        "tolerance": monitor.tolerance,
        "decision": outcome,
        "reason": result.reason if result else window.untestable,
        "alert": verdict.state == "opened" if verdict else outcome == "reject",
        "effect_size": result and result.effect_size,
        "baseline_n": None if window.baseline is None else window.baseline.n,
        "shares": _shares(domain.labels, shares, result.expected if result else None, moved),
        "moved": moves(domain.labels, result) if result else [],
        "shape": None if domain.rows is None else list(domain.shape),
        "rows": list(domain.rows or ()) if labelled_table else None,
        "columns": list(domain.columns or ()) if labelled_table else None,
        "health": {"status": health.status, "p_value": health.pvalue, "reason": health.reason},
        "alarm": _alarm(verdict),
        "incident": _incident(verdict),
    }


def _shares(
    labels: Sequence[str], shares: Intervals, expected: Floats | None, moved: list[int]
) -> list[dict[str, Any]]:
    columns = [shares.estimate, shares.low, shares.high]
    table = np.array(columns if expected is None else [*columns, expected])
    if len(labels) > MAX_SHARES:
        rank = table[0].copy()
        rank[moved] = np.inf
        kept = np.sort(np.argsort(-rank, kind="stable")[:MAX_SHARES])
        labels, table = [labels[index] for index in kept], table[:, kept]
    values = rounded(table)
    if expected is None:
        values.append([None] * len(labels))
    return [
        {"category": label, "estimate": estimate, "low": low, "high": high, "expected": null}
        for label, estimate, low, high, null in zip(labels, *values, strict=True)
    ]


def _alarm(verdict: Verdict | None) -> dict[str, Any] | None:
    if verdict is None:
        return None
    return {"p_value": verdict.pvalue, "threshold": verdict.threshold, "windows": verdict.windows}


def _incident(verdict: Verdict | None) -> dict[str, Any] | None:
    if verdict is None or verdict.incident is None:
        return None
    incident = verdict.incident
    return {
        "id": incident.id,
        "state": verdict.state,
        "began": _time(incident.began),
        "opened": _time(incident.opened),
        "supersedes": incident.supersedes,
        "effect_size": incident.effect_size,
        "moved": incident.moved,
    }
