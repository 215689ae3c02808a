"""A short run of `benchmarks/random_faults.py`, and proof that its checks can fail."""

from collections import Counter

import pytest
from random_shift import run_shift

from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.daemon.pilot import Pilot
from beamwarden.controller.link.writing.echoes import Echoes

# Seeds that have found a fault, in the code or in the shift's own account.
ONCE_BROKEN = [127, 238, 255, 1140, 10498, 11263, 11321, 11511, 13418, 20047, 24320]


def test_no_put_is_beyond_its_limits_or_without_leave_and_no_operator_is_overruled():
    counts = sum(map(run_shift, [*range(8), *ONCE_BROKEN]), Counter())
    assert counts["puts"] > 4000
    assert counts["operator values checked"] > 100
    assert counts["crossed puts undone"] > 0
    assert counts["restores completed"] > 10


@pytest.mark.parametrize(
    ("owner", "name", "planted", "caught"),
    [
        (Limiter, "_towards", lambda self, current, goal: goal, "a step too large"),
        (Echoes, "overwrote", False, "an operator's value was lost"),
        (Pilot, "put_failed", lambda self, reason: None, "a put without leave"),
    ],
)
def test_a_planted_fault_is_caught(monkeypatch, owner, name, planted, caught):
    monkeypatch.setattr(owner, name, planted)
    with pytest.raises(AssertionError, match=caught):
        for seed in [*ONCE_BROKEN, *range(8)]:
            run_shift(seed)
