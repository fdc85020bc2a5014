"""Independence: is a table of true shares the product of its marginals?"""

import math
from functools import partial

import numpy as np

from ldpstream.errors import UsageError
from ldpstream.inference.changes import from_marginals
from ldpstream.inference.checks import check_alpha, check_summary
from ldpstream.inference.product import closest_product
from ldpstream.inference.result import Result
from ldpstream.inference.shares import debias, share_variance
from ldpstream.inference.tails import ReportLaw, SampleLaw
from ldpstream.inference.verdict import Verdict, chi_square_verdict, too_few_reports
from ldpstream.mechanisms import Mechanism, Summary


def independence(summary: Summary, *, alpha: float = 0.05) -> Result:
    """Test that a table's true row and column are independent.

    >>> import numpy as np
    >>> from ldpstream import Exponential
    >>> mechanism = Exponential(epsilon=2.0, rows=["free", "paid"], columns=["ok", "error"])
    >>> summary = mechanism.sample_summary([0.6, 0.2, 0.19, 0.01], 20_000, np.random.default_rng(0))
    >>> independence(summary).decision
    'reject'
    """
    check_summary(summary)
    check_alpha(alpha)
    if summary.mechanism.domain.rows is None:
        raise UsageError(
            "independence needs a table: give the mechanism rows and columns, not categories"
        )
    return Result(
        test="independence",
        labels=summary.mechanism.domain.labels,
        n=summary.n,
        alpha=alpha,
        _explain=partial(from_marginals, summary, alpha) if summary.n else None,
        **_verdict(summary, alpha)._asdict(),
    )


def _verdict(summary: Summary, alpha: float) -> Verdict:
    mechanism, n = summary.mechanism, summary.n
    rows, columns = mechanism.domain.shape
    df = (rows - 1) * (columns - 1)
    if reason := too_few_reports(n) or _too_noisy(mechanism, n):
        return Verdict(df, reason=reason)
    table = debias(summary)
    fit = closest_product(mechanism, table)
    first = fit.metric.shares  # the weights come from here, so small counts are judged here too
    law = SampleLaw(ReportLaw(mechanism, first), n)
    return chi_square_verdict(n * fit.distance, df, table - first, law, alpha)


def _too_noisy(mechanism: Mechanism, n: int) -> str | None:
    """Once the noise in a marginal is longer than any marginal, the fit follows the noise."""
    d = mechanism.size
    needed = math.ceil(d * share_variance(mechanism)(np.array([1 / d])).item())
    if n >= needed:
        return None
    return f"too few reports to estimate the marginals: {n:,}, and this table needs {needed:,}"
