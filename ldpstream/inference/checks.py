"""Argument checks that the tests share."""

from ldpstream.errors import UsageError
from ldpstream.mechanisms import Summary


def check_summary(
    value: object, name: str = "summary", fix: str = "pass mechanism.summarize(reports)"
) -> None:
    if not isinstance(value, Summary):
        raise UsageError(f"{name} must be a Summary, not {type(value).__name__}: {fix}")


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise UsageError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}")


def check_tolerance(tolerance: float) -> None:
    if not 0 <= tolerance < 1:
        raise UsageError(
            "tolerance must be a share from 0 to below 1, such as 0.01 for one percentage point; "
            f"got {tolerance!r}"
        )
