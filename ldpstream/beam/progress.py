"""A progress bar that readers move when they run in the launching process."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_bars: list[tqdm] = []


@contextmanager
def progress_bar(total: int, unit: str) -> Iterator[None]:
    """Show a bar, if standard error is a terminal."""
    with tqdm(total=total, unit=unit, unit_scale=True, desc="Reading", disable=None) as bar:
        _bars.append(bar)
        try:
            yield
        finally:
            _bars.remove(bar)


def advance(amount: int) -> None:
    """Note work done. On a remote worker there is no bar, and this does nothing."""
    for bar in _bars:
        bar.update(amount)
