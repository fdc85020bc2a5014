"""A short seeded run of `python -m benchmarks.fuzz`, without the sanitizer."""

from collections import Counter
from random import Random

import pytest

from benchmarks.fuzz.targets import TARGETS


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.__name__)
def test_fuzzing_finds_no_disagreement(target):
    rng, tally = Random(1), Counter()
    while tally.total() < 40_000 * TARGETS[target]:
        tally += target(rng)
    assert len(tally) >= 2, "both good and bad inputs were tried"
