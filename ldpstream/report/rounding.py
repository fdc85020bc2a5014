"""Numbers cut to the digits that a chart can show, to keep the page small."""

import math

import numpy as np
from numpy.typing import NDArray


def significant(value: float | None) -> float | None:
    """Four significant digits.

    >>> significant(1.234567e-20)
    1.235e-20
    """
    return None if value is None else float(f"{value:.4g}")


def fixed(shares: NDArray[np.float32]) -> list[list[float | None]]:
    """A table of shares to six decimal places, with None for NaN."""
    rows = shares.astype(float).round(6).tolist()
    return [[share if math.isfinite(share) else None for share in row] for row in rows]
