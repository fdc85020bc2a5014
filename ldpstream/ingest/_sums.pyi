import numpy as np
from numpy.typing import NDArray

def add_bits(
    table: NDArray[np.int64], slots: NDArray[np.int64], bits: NDArray[np.uint8]
) -> None: ...
def add_values(
    table: NDArray[np.int64], slots: NDArray[np.int64], values: NDArray[np.float64], scale: float
) -> None: ...
