"""The lines that close a run."""

from collections.abc import Mapping

from ldpstream.errors import InputError
from ldpstream.store import Totals


def print_reports(totals: Totals) -> None:
    """Read = counted + rejected, with the reasons."""
    print(
        f"Reports:   {totals.read:,} read = {totals.counted:,} counted + "
        f"{totals.rejected:,} rejected{_parts(totals.reasons)}"
    )


def print_summary(totals: Totals, output: str) -> None:
    """The account of a finished run, which has failed if it could use no report."""
    print_reports(totals)
    print(f"Decisions: {sum(totals.decisions.values()):,}{_parts(totals.decisions)}")
    print(f"Alerts:    {totals.alerts:,}")
    print(f"Output:    {output}")
    if not totals.counted:
        why = f"{output}/rejected says why" if totals.reasons else "the input holds none"
        raise InputError(f"no report could be used: {why}")


def _parts(counts: Mapping[str, int]) -> str:
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    return f" ({', '.join(f'{name} {count:,}' for name, count in ranked)})" if ranked else ""
