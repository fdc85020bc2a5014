"""Argument checks that the tests share."""


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}")


def check_tolerance(tolerance: float) -> None:
    if not 0 <= tolerance < 1:
        raise ValueError(
            "tolerance must be a share from 0 to below 1, such as 0.01 for one percentage point; "
            f"got {tolerance!r}"
        )
