"""The answer of `ldpstream plan`, laid out for a terminal."""

import math
import textwrap
from collections.abc import Callable
from typing import Any

from ldpstream.planning.outlook import Outlook


def _span(seconds: int) -> str:
    """A duration that a monitor file accepts, rounded up to the largest unit that fits 5 times."""
    units = {"d": 86_400, "h": 3600, "m": 60}
    unit = next((unit for unit, size in units.items() if seconds >= 5 * size), "s")
    return f"{math.ceil(seconds / units.get(unit, 1))}{unit}"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "reports_needed": ("reports needed", "{:,}".format),
    "window_needed_seconds": ("window needed", _span),
    "noncentrality_per_report": ("noncentrality per report", "{:.3g}".format),
    "noncentrality": ("noncentrality", "{:,.2f}".format),
    "power": ("power", "{:.1%}".format),
    "simulated_power": ("simulated", "{:.1%}".format),
    "smallest_shift": ("smallest shift", "{:.3g}".format),
}


def format_outlook(answer: Outlook) -> str:
    """A heading, the mechanisms as a table, and the notes."""
    rows, notes = answer["mechanisms"], list(answer["notes"])
    moves = (f"{m['category']!r} {m['from']:.4g} to {m['to']:.4g}" for m in answer["largest_moves"])
    aims = [f"alpha {answer['alpha']:.3g}", f"target power {answer['target_power']:.4g}"]
    if answer["tolerance"]:
        aims.append(f"tolerance {answer['tolerance']:g}")
    if answer["reports"]:
        aims.append(f"{answer['reports']:,} reports per window")
    if any(row["rough"] for row in rows):
        notes.append(
            "~ marks small counts or noisy marginals, where power is rough. Try --simulate."
        )

    always = {"reports_needed", "smallest_shift"} if answer["reports"] else {"reports_needed"}
    keys = [key for key in _COLUMNS if key in always or any(row[key] is not None for row in rows)]
    if answer["reports"]:
        keys.remove("noncentrality_per_report")
    table = [["mechanism", "privacy", *(_COLUMNS[key][0] for key in keys)]]
    for row in rows:
        name = row["mechanism"] + " (yours)" * (row["mechanism"] == answer["mechanism"])
        parameter = "rho" if "rho" in row else "epsilon"
        cells = ("none" if row[key] is None else _COLUMNS[key][1](row[key]) for key in keys)
        table.append([name + " ~" * row["rough"], f"{parameter} {row[parameter]:.4g}", *cells])

    return "\n".join(
        [
            answer["title"],
            ", ".join(aims),
            f"shift {answer['shift']:.4g}, largest moves: {', '.join(moves)}",
            "",
            *_aligned(table),
            *(f"\n{textwrap.fill(note, 96)}" for note in notes),
        ]
    )


def _aligned(table: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in table]
