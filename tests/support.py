"""What tests in several folders share."""

import os

import pytest


def require(condition, what):
    """Skip on a laptop that lacks `what`. In CI that is a failure."""
    if condition:
        return
    if os.environ.get("CI"):
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")
