"""What the demo found, for the terminal. All of it comes from the randomized reports."""

from collections import defaultdict
from collections.abc import Iterator

from ldpstream.config import Config
from ldpstream.inference import goodness_of_fit
from ldpstream.monitoring import Decision
from ldpstream.store import OutputFolder

_WORST = 5


def findings(config: Config, folder: OutputFolder) -> Iterator[str]:
    """Lines of text."""
    decided: dict[str, list[Decision]] = defaultdict(list)
    for decision in sorted(folder.decisions(), key=lambda decision: decision["window_start"]):
        decided[decision["monitor"]].append(decision)
    days, tables = decided["disruption"], decided["carrier_depends_on_origin"]

    yield "The worst days, by effect size (shares estimated from the noisy reports):"
    yield "  day          effect   cancelled   2h late"
    for day in sorted(days, key=lambda day: -day["effect_size"])[:_WORST]:
        share = {entry["category"]: entry["estimate"] for entry in day["shares"]}
        yield (
            f"  {day['window_start'][:10]}   {day['effect_size']:6.2f}"
            f"   {share['cancelled']:z9.0%}   {share['2h late']:z7.0%}"
        )
    yield "The blizzard of 2013 was on 8 and 9 February."

    monitor = config.monitors["disruption"]
    assert monitor.expected is not None
    bare = sum(
        goodness_of_fit(pane.summary, monitor.expected, alpha=monitor.alpha).decision == "reject"
        for pane in folder.panes()
        if pane.metric == monitor.metric
    )
    yield ""
    yield f"Real days differ: a bare test at {monitor.alpha} rejects {bare} of {len(days)} days,"
    yield f"and with a tolerance of {monitor.tolerance} it still rejects {_rejected(days)}."
    yield "With a budget of one false alarm in ten years, incidents open on these days:"
    for name in ("disruption", "sudden_change"):
        opened = [day["window_start"][5:10] for day in decided[name] if day["alert"]]
        for first in range(0, len(opened), 10):
            label = "" if first else f"{name} ({len(opened)})"
            yield f"  {label:20}{' '.join(opened[first : first + 10])}"

    yield ""
    yield f"Carrier and origin are dependent in {_rejected(tables)} of {len(tables)} windows."


def _rejected(decisions: list[Decision]) -> int:
    return sum(decision["decision"] == "reject" for decision in decisions)
