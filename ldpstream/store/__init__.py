"""The output folder: decisions, statistics and rejected reports, on any Beam filesystem."""

from ldpstream.store.folder import OutputFolder, Totals

__all__ = ["OutputFolder", "Totals"]
