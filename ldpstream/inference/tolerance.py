"""The test of "no share moved by more than the tolerance".

Each share has an upper and a lower limit. The statistic is the worst breach of any limit, and its
tail is multiplied by the number of limits that the shares might be sitting on.
"""

import math

import numpy as np
from scipy import special

from ldpstream.inference.shares import clip_to_unit, count_free, share_variance
from ldpstream.inference.tails import ReportLaw, SampleLaw, Shape, effective_size, noise_kurtosis
from ldpstream.inference.verdict import Verdict, too_sparse
from ldpstream.mechanisms import Mechanism

_SIDES = np.array([[1.0], [-1.0]])
_FADED = 10  # standard errors, past which a limit adds nothing
_WITHIN_LIMITS = Verdict(1, 0.0, 1.0, "tolerance")


def tolerance_verdict(
    mechanism: Mechanism,
    change: np.ndarray,
    centre: np.ndarray,
    tolerance: float,
    n: int,
    baseline_n: float = math.inf,
) -> Verdict:
    """Test an estimated change. `centre` is the null shares, or both samples' pooled shares."""
    if reason := too_sparse(mechanism, effective_size(n, baseline_n)):
        return Verdict(1, reason=reason)
    if np.abs(change).max() <= tolerance:
        return _WITHIN_LIMITS
    free = count_free(mechanism.size)
    change, centre, limits = change[:free], centre[:free], _SIDES * tolerance

    # The two samples' shares if the change were exactly on each limit.
    variance = share_variance(mechanism)
    if math.isinf(baseline_n):
        now = centre + limits
        breakable = (now > 0) & (now < 1)
        now, beyond = now[breakable], (_SIDES * change)[breakable]
        error = np.sqrt(variance(now) / n)
    else:
        then = centre - limits * (n / (n + baseline_n))
        then = np.clip(then, np.maximum(-limits, 0), np.minimum(1 - limits, 1))
        now, beyond = clip_to_unit(then + limits).ravel(), (_SIDES * change).ravel()
        error = np.sqrt(variance(now) / n + variance(then.ravel()) / baseline_n)

    step = 1 / (min(n, baseline_n) * mechanism.slope)
    breach = (beyond - (tolerance + step / (2 * mechanism.scale))) / error
    outside = np.flatnonzero(breach > 0)
    if not outside.size:
        return _WITHIN_LIMITS

    # An estimate is its entry mixed with the others. It is no further from normal than that entry,
    # nor than a count of single steps, and may lean either way.
    entry = SampleLaw(ReportLaw(mechanism, now[outside]), n, baseline_n).shape()
    steps = step / error[outside]
    heaviest = steps**2 + noise_kurtosis(mechanism) / min(n, baseline_n)
    shape = Shape(np.minimum(np.abs(entry.skew), steps), np.minimum(entry.kurtosis, heaviest))
    statistic = float(shape.deviance(breach[outside]).max())

    # A limit counts in full unless its share is inside it by more than the worst is outside,
    # plus one standard error. Beyond that it fades out.
    worst = math.sqrt(statistic)
    near = breach[breach > -worst - _FADED]
    pvalue = float(special.ndtr(np.minimum(-worst, near + 1)).sum())
    return Verdict(1, statistic, min(pvalue, 1.0), "tolerance")
