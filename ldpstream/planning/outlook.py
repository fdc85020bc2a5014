"""A plan worked out for every mechanism, as plain values to print, store or draw."""

import math
from typing import Any

import numpy as np

from ldpstream.planning.plan import Plan
from ldpstream.planning.ranking import rank_mechanisms

Outlook = dict[str, Any]


def outlook(
    plan: Plan, power: float, reports: int | None, rate: float | None, simulate: bool
) -> Outlook:
    """Strict JSON values. `reports` is per window and `rate` per millisecond, where known."""
    rows = []
    for rival, needed in rank_mechanisms(plan, power):
        mechanism, n = rival.mechanism, reports or needed
        seconds = math.ceil(needed / rate / 1000) if needed and rate else None
        rows.append(
            {
                "mechanism": mechanism.name,
                mechanism.parameter_name: mechanism.parameter,
                "noncentrality_per_report": rival.noncentrality(),
                "reports_needed": needed,
                "window_needed_seconds": seconds,
                "noncentrality": rival.noncentrality(reports) if reports else None,
                "power": rival.power(reports) if reports else None,
                "simulated_power": rival.simulate(n) if n and simulate else None,
                "smallest_shift": rival.smallest_shift(reports, power) if reports else None,
                "rough": any(rival.is_rough(count) for count in {needed, reports} if count),
            }
        )
    labels = plan.mechanism.domain.labels
    changes = plan.actual - plan.expected
    moved = np.argsort(-np.abs(changes).round(12), kind="stable")[:3]
    return {
        "test": plan.test,
        "df": plan.df,
        "alpha": plan.alpha,
        "tolerance": plan.tolerance,
        "target_power": power,
        "reports": reports,
        "shift": plan.shift,
        "largest_moves": [
            {"category": labels[i], "from": float(plan.expected[i]), "to": float(plan.actual[i])}
            for i in moved
            if abs(changes[i]) > 1e-12
        ],
        "mechanisms": rows,
    }
