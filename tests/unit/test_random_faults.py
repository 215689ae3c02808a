"""A short run of `benchmarks/random_faults.py`, and proof that its checks can fail."""

from collections import Counter

import pytest
from random_shift import run_shift

from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.daemon.pilot import Pilot
from beamwarden.controller.link.writing.echoes import Echoes
from beamwarden.controller.link.writing.setpoint_pv import SetpointPV
from beamwarden.controller.link.writing.setpoints import Setpoints

# Seeds that have found a fault, in the code or in the shift's own account.
ONCE_BROKEN = [2, 18, 21, 30, 67, 102, 255, 305, 327, 356, 503, 655]


def test_no_put_is_beyond_its_limits_or_without_leave_no_operator_is_overruled_and_tuning_resumes():
    counts = sum(map(run_shift, ONCE_BROKEN), Counter())
    assert counts["puts"] > 4000
    assert counts["operator values checked"] > 100
    assert counts["crossed puts undone"] > 0
    assert counts["restores completed"] > 10
    assert counts["recoveries"] > counts["recoveries that took an ACK"] > 0
    for fault in ("reads dropped", "completions dropped", "clock steps", "restarts with stale setpoints"):
        assert counts[fault] > 5


@pytest.mark.parametrize(
    ("owner", "name", "planted", "caught"),
    [
        (Limiter, "_towards", lambda self, current, goal: goal, "a step too large"),
        (Echoes, "overwrote", False, "an operator's value was lost"),
        (Pilot, "put_failed", lambda self, reason: None, "a put without leave"),
        (SetpointPV, "audit", lambda self, meaning: None, "tuning did not resume|a restore never ended"),
        (
            Setpoints,
            "_staying",
            lambda self, pv, held: held,
            "from where the supply is|a locked magnet moved",
        ),
    ],
)
def test_a_planted_fault_is_caught(monkeypatch, owner, name, planted, caught):
    monkeypatch.setattr(owner, name, planted)
    with pytest.raises(AssertionError, match=caught):
        for seed in [*ONCE_BROKEN, *range(8)]:
            run_shift(seed)
