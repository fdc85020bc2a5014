"""Which mechanism needs the fewest reports for the same privacy."""

import math
from dataclasses import replace

from ldpstream.mechanisms import MECHANISMS, Mechanism
from ldpstream.planning.plan import Plan


def rank_mechanisms(plan: Plan, power: float = 0.8) -> list[tuple[Plan, int | None]]:
    """The plan under each mechanism that is as private as its own, with the reports it needs.

    The fewest come first. A given epsilon rules the Gaussian out, and a given rho admits the
    others at an epsilon of sqrt(2 rho).

    >>> from ldpstream import BitFlip
    >>> plan = Plan(BitFlip(epsilon=2.0, categories=40), [0.03, 0.02] * 20)
    >>> [ranked.mechanism.name for ranked, _ in rank_mechanisms(plan)]
    ['subset', 'optimized_unary', 'bit_flip', 'exponential', 'laplace']
    """
    plans = [replace(plan, mechanism=rival) for rival in _rivals(plan.mechanism)]
    needs = [(rival, rival.reports_needed(power)) for rival in plans]
    return sorted(needs, key=lambda pair: pair[1] or math.inf)


def _rivals(mechanism: Mechanism) -> list[Mechanism]:
    parameters = {mechanism.parameter_name: mechanism.parameter}
    if "rho" in parameters:
        parameters["epsilon"] = math.sqrt(2 * parameters["rho"])
    return [
        cls(parameters[cls.parameter_name], **mechanism.domain.to_dict())
        for cls in MECHANISMS.values()
        if cls.parameter_name in parameters
    ]
