"""Tables of true values, in CSV or Parquet, randomized into files of reports."""

from ldpstream.tabular.privatize import Privatized, privatize
from ldpstream.tabular.source import Table
from ldpstream.tabular.spellings import TimeOptions

__all__ = ["Privatized", "Table", "TimeOptions", "privatize"]
