"""PTransforms and CombineFns for your own pipelines. docs/beam.md shows them in use."""

from ldpstream.beam.combiners import AddSumsFn, SummarizeFn
from ldpstream.beam.decide import Decide
from ldpstream.beam.read import ReadReports
from ldpstream.beam.summing import SumReports
from ldpstream.beam.write import WriteResults

__all__ = ["AddSumsFn", "Decide", "ReadReports", "SumReports", "SummarizeFn", "WriteResults"]
