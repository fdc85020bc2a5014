"""An output folder as one HTML page that works offline."""

from ldpstream.report.page import write_report

__all__ = ["write_report"]
