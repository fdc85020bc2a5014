"""How far a live run has decided each metric, with the monitors' memory at that point."""

import base64
import hashlib
import re

from ldpstream.store.folder import OutputFolder

END_OF_TIME = 2**62


def file_stem(metric: str) -> str:
    """A metric's name as part of a file name: safe anywhere, and different for each metric."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", metric).strip("_")[:40]
    return f"{readable or 'metric'}-{hashlib.sha256(metric.encode()).hexdigest()[:8]}"


def save_progress(folder: OutputFolder, metric: str, until: int, evaluator: bytes) -> None:
    """Record that every window that ends by `until` has been written."""
    record = {"until": until, "evaluator": base64.b64encode(evaluator).decode()}
    folder.write_record(_name(metric), record)


def load_progress(folder: OutputFolder, metric: str) -> bytes | None:
    """The evaluator as it was last saved."""
    record = folder.read_record(_name(metric))
    return base64.b64decode(record["evaluator"]) if record else None


def decided_until(folder: OutputFolder, metric: str, default: int = 0) -> int:
    """The time up to which a metric's windows have been written."""
    record = folder.read_record(_name(metric))
    return int(record["until"]) if record else default


def _name(metric: str) -> str:
    return f"decided/{file_stem(metric)}.json"
