"""Each mechanism's law, written from its definition and sharing no code with the package.

Statistical checks reject below `LEVEL`. Under a thousand of them use the secure generator, so a
run fails by chance less than once in a million.
"""

import itertools
import math

import numpy as np
from scipy import stats

LEVEL = 1e-10
DISCRETE = ["exponential", "bit_flip", "optimized_unary", "subset"]


def report_law(name, epsilon, d):
    """Every possible report as a 0/1 row, and its probability (column) for each value (row)."""
    reports = np.array(list(itertools.product([0, 1], repeat=d)))
    e = math.exp(epsilon)
    if name in ("exponential", "subset"):
        k = 1 if name == "exponential" else max(1, round(d / (e + 1)))
        reports = reports[reports.sum(axis=1) == k]
        weights = np.where(reports.T, e, 1.0)
        return reports, weights / weights.sum(axis=1, keepdims=True)
    root = math.sqrt(e)
    true, other = (root / (root + 1), 1 / (root + 1)) if name == "bit_flip" else (0.5, 1 / (e + 1))
    rates = np.where(np.eye(d), true, other)[:, np.newaxis]
    return reports, np.where(reports, rates, 1 - rates).prod(axis=2)


def as_vectors(mechanism, reports):
    """Reports as rows of d entries."""
    if mechanism.payload == "category":
        return np.eye(mechanism.size, dtype=int)[reports]
    if mechanism.payload == "bits":
        j = np.arange(mechanism.size)
        return (reports[:, j // 8] >> (j % 8)) & 1
    return reports


def fits(counts, probabilities):
    """Pearson's test, with cells too rare for its far tail pooled into the smallest other."""
    counts, expected = np.asarray(counts), np.sum(counts) * np.asarray(probabilities)
    rare = expected < 100
    seen, wanted = counts[~rare].astype(float), expected[~rare]
    smallest = wanted.argmin()
    seen[smallest] += counts[rare].sum()
    wanted[smallest] += expected[rare].sum()
    return stats.chisquare(seen, wanted).pvalue > LEVEL


def binomial_fits(counts, n, rates):
    """An exact two-sided test of each count."""
    tail = np.minimum(stats.binom.cdf(counts, n, rates), stats.binom.sf(counts - 1, n, rates))
    return tail.min() > LEVEL / np.size(counts)
