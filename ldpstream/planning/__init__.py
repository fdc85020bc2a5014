"""Power, sample size and the choice of a mechanism, worked out before any report is collected."""

from ldpstream.planning.plan import Plan
from ldpstream.planning.ranking import rank_mechanisms
from ldpstream.planning.shifts import shifted_shares

__all__ = ["Plan", "rank_mechanisms", "shifted_shares"]
