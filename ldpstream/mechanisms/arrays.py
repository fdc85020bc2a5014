"""Array types, and the one product that the tests need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def dot(vector: Floats, other: Floats) -> Any:
    """`vector @ other` without BLAS, whose threads slow long vectors and change their last bits."""
    return np.einsum("i,i...->...", vector, other)
