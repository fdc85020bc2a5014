"""False rejection rates too small to count directly, estimated by multilevel splitting.

A window is a sum of blocks drawn from a pool of null summaries. A population of windows is pushed
outwards level by level: keep the most extreme quarter, then stir it by redrawing one block at a
time, undoing any redraw that falls back below the level. Each level is a quarter as likely as the
last. The real test is run on samples from every level that matters.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg, special

from ldpstream import Mechanism, Result, Summary, compare, goodness_of_fit, independence

BLOCKS = 25
POOL = 20_000
POPULATION = 3_000
STIRS = 75
KEPT = 0.25
TESTED = 60  # windows per level
BAND = 100  # levels from alpha * BAND down to alpha / BAND are tested


class FarTail:
    """Null windows of n reports from a table whose `shares` are a product."""

    def __init__(
        self, mechanism: Mechanism, shares: np.ndarray, n: int, rng: np.random.Generator
    ) -> None:
        self.mechanism, self.shares, self.n, self.rng = mechanism, shares, n, rng
        self.pool = np.array(
            [mechanism.sample_summary(shares, n // BLOCKS, rng).sums for _ in range(POOL)]
        )

    def rates(self, test: str, alphas: Sequence[float]) -> np.ndarray:
        """A row per alpha: the test's rejection rate, and that of a bare chi-square tail."""
        run = self._runner(test)
        rates = np.zeros((len(alphas), 2))
        for mass, windows in self._levels(test, min(alphas) / BAND):
            for rate, alpha in zip(rates, alphas, strict=True):
                if alpha / BAND <= mass <= alpha * BAND:
                    rate += mass * np.mean([_rejections(run(w, alpha)) for w in windows], axis=0)
        return rates

    def _runner(self, test: str) -> Callable[[np.ndarray, float], Result]:
        def summary(blocks: np.ndarray) -> Summary:
            return Summary(self.mechanism, self.n, self.pool[blocks].sum(axis=0))

        return {
            "gof": lambda w, alpha: goodness_of_fit(summary(w), self.shares, alpha=alpha),
            "independence": lambda w, alpha: independence(summary(w), alpha=alpha),
            "compare": lambda w, alpha: compare(
                summary(w[:BLOCKS]), summary(w[BLOCKS:]), alpha=alpha
            ),
        }[test]

    def _levels(self, test: str, rarest: float) -> Iterator[tuple[float, np.ndarray]]:
        """Each level's probability, with a sample of its windows as indices into the pool."""
        rng, points = self.rng, self._whitened(test)
        signs = np.repeat(np.array([1, -1] if test == "compare" else [1], np.float32), BLOCKS)
        windows = rng.integers(POOL, size=(POPULATION, signs.size))
        sums = np.einsum("wbd,b->wd", points[windows], signs)
        mass = 1.0
        while mass >= rarest:
            scores = np.einsum("wd,wd->w", sums, sums)
            level = np.quantile(scores, 1 - KEPT, method="lower")
            beyond = scores > level
            yield mass * (1 - beyond.mean()), rng.choice(windows[~beyond], TESTED)
            if not beyond.any():  # a bounded statistic has reached its end
                return
            mass *= beyond.mean()
            survivors = np.resize(np.flatnonzero(beyond), POPULATION)
            windows, sums = windows[survivors], sums[survivors]
            for stir in range(STIRS):
                slot, fresh = stir % signs.size, rng.integers(POOL, size=POPULATION)
                moved = sums + signs[slot] * (points[fresh] - points[windows[:, slot]])
                stays = np.einsum("wd,wd->w", moved, moved) > level
                # A block used twice would add up far more than two independent ones.
                stays[stays] = (windows[stays] != fresh[stays, None]).all(axis=1)
                windows[stays, slot], sums[stays] = fresh[stays], moved[stays]

    def _whitened(self, test: str) -> np.ndarray:
        """The pool in coordinates where a window's squared length tracks its statistic."""
        mechanism, shares = self.mechanism, self.shares
        ignored = np.ones((1, mechanism.size))
        if test == "independence":
            table = shares.reshape(mechanism.domain.shape)
            a, b = table.sum(axis=1), table.sum(axis=0)
            by_row = np.kron(np.diff(np.eye(a.size), axis=0), b)
            by_column = np.kron(a, np.diff(np.eye(b.size), axis=0))
            ignored = np.vstack([ignored, by_row, by_column])
        basis = linalg.null_space(ignored)
        covariance = np.diag(mechanism.contrast_variances(shares) / mechanism.slope**2)
        covariance -= np.outer(shares, shares)
        root = np.linalg.cholesky(basis.T @ covariance @ basis)
        centred = self.pool / mechanism.scale - self.n // BLOCKS * mechanism.mean(shares)
        return np.linalg.solve(root, (centred @ basis).T).T.astype(np.float32, order="C")


def _rejections(result: Result) -> tuple[bool, bool]:
    if result.statistic is None:
        return False, False
    return result.decision == "reject", special.chdtrc(result.df, result.statistic) <= result.alpha
