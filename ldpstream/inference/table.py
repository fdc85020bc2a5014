"""Independence: is a table of true shares the product of its marginals?"""

from functools import partial

from ldpstream.inference.changes import from_marginals
from ldpstream.inference.checks import check_alpha
from ldpstream.inference.product import closest_product
from ldpstream.inference.result import Result
from ldpstream.inference.shares import debias
from ldpstream.inference.tails import NullLaw
from ldpstream.inference.verdict import Verdict, chi_square_verdict, too_few_reports
from ldpstream.mechanisms import Summary


def independence(summary: Summary, *, alpha: float = 0.05) -> Result:
    """Test that a table's true row and column are independent.

    >>> import numpy as np
    >>> from ldpstream import Exponential
    >>> mechanism = Exponential(epsilon=2.0, rows=["free", "paid"], columns=["ok", "error"])
    >>> summary = mechanism.sample_summary([0.6, 0.2, 0.19, 0.01], 20_000, np.random.default_rng(0))
    >>> independence(summary).decision
    'reject'
    """
    check_alpha(alpha)
    if summary.mechanism.domain.rows is None:
        raise ValueError(
            "independence needs a table: give the mechanism rows and columns, not categories"
        )
    return Result(
        test="independence",
        n=summary.n,
        alpha=alpha,
        _explain=partial(from_marginals, summary, alpha) if summary.n else None,
        **_verdict(summary, alpha)._asdict(),
    )


def _verdict(summary: Summary, alpha: float) -> Verdict:
    mechanism, n = summary.mechanism, summary.n
    rows, columns = mechanism.domain.shape
    df = (rows - 1) * (columns - 1)
    if reason := too_few_reports(n):
        return Verdict(df, reason=reason)
    table = debias(summary)
    fit = closest_product(mechanism, table)
    law = NullLaw(mechanism, fit.metric.shares, n)
    verdict = chi_square_verdict(n * fit.distance, df, table - fit.shares, law, alpha)
    # An unfinished fit overstates the statistic, so only a rejection is in doubt.
    if not fit.converged and verdict.pvalue is not None and verdict.pvalue <= alpha:
        return Verdict(df, reason="the marginals are too noisy to be fitted")
    return verdict
