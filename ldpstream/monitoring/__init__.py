"""From sums per pane to decisions: windows, baselines, alarms and incidents. No Beam and no I/O."""

from ldpstream.monitoring.decisions import Decision
from ldpstream.monitoring.evaluator import Evaluator
from ldpstream.monitoring.panes import Pane

__all__ = ["Decision", "Evaluator", "Pane"]
