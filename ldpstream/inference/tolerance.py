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
    free = count_free(mechanism.size)
    change, centre, limits = change[:free], centre[:free], _SIDES * tolerance

    # The two samples' shares if the change were exactly on each limit.
    then = centre - limits * (n / (n + baseline_n))
    if math.isinf(baseline_n):
        breakable = (then + limits > 0) & (then + limits < 1)
    else:
        then = np.clip(then, np.maximum(-limits, 0), np.minimum(1 - limits, 1))
        breakable = np.ones(then.shape, dtype=bool)
    if not breakable.any():
        return Verdict(1, 0.0, 1.0, "tolerance")
    now = clip_to_unit(then + limits)

    variance = share_variance(mechanism)
    error = np.sqrt(variance(now) / n + variance(then) / baseline_n)
    step = 1 / (min(n, baseline_n) * mechanism.slope)
    breach = (_SIDES * change - tolerance - step / (2 * mechanism.scale)) / error

    # An estimate is its entry mixed with the others. It is no further from normal than that entry,
    # nor than a count of single steps, and may lean either way.
    entry = SampleLaw(ReportLaw(mechanism, now), n, baseline_n).shape()
    steps = step / error
    heaviest = steps**2 + noise_kurtosis(mechanism) / min(n, baseline_n)
    shape = Shape(np.minimum(np.abs(entry.skew), steps), np.minimum(entry.kurtosis, heaviest))
    z = np.copysign(np.sqrt(shape.deviance(np.abs(breach))), breach)[breakable]

    # A limit counts in full unless its share is inside it by more than the worst is outside,
    # plus one standard error. Beyond that it fades out.
    worst = float(z.max())
    pvalue = float(special.ndtr(-np.maximum(worst, -z - 1)).sum()) if worst > 0 else 1.0
    return Verdict(1, max(worst, 0.0) ** 2, min(pvalue, 1.0), "tolerance")
