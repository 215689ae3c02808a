"""What the daemon shows of the twin, read over Channel Access."""

import json

import numpy as np
import pytest
from daemon_helpers import logged_event
from lab import wait_for

from beamwarden.config import load_config
from beamwarden.config.pvs import Severity
from beamwarden.config.pvs.twin import FITS, GUIDES, HEALTHS, MOST_LAG
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.core.observation import Guide
from beamwarden.controller.core.pairing import MOST_SET_LAG
from beamwarden.controller.runlog import read_run_log
from beamwarden.models.estimation.health import Health
from beamwarden.models.estimation.twin import Trust

DEAD = [f"M0{number}" for number in range(1, 9)]


def test_the_pvs_offer_every_choice_of_the_core():
    for choices, enum in ((FITS, Trust), (GUIDES, Guide), (HEALTHS, Health)):
        assert choices == tuple(one.name for one in enum)
    assert MOST_LAG == MOST_SET_LAG


@pytest.fixture(scope="module")
def pair(module_lab):
    """On ten monitors. The IOC's own scenario kills eight of them."""
    config = module_lab.config(MONITORS_FILE.read_text() + "supervisor: {adaptation: {mode: off}}")
    dead = [{"monitor": name, "fault": "dead", "during": [[0, 100_000]]} for name in DEAD]
    scenario = module_lab.config(
        json.dumps({"version": 1, "frames": 100_000, "monitor_faults": dead}), "dead.yaml"
    )
    module_lab.start_ioc("--config", config, "--rate", 30, "--seed", 1, "--scenario", scenario)
    module_lab.put("SIM:SCENARIO", "none")
    module_lab.start_daemon("--config", config)
    module_lab.wait_for("BW:STATE", "IDLE")
    return module_lab


def test_the_sizes_are_shown_as_points_on_the_envelope(pair):
    pair.wait_for("BW:TWIN:FIT", "EXPLAINS")
    pair.wait_for("BW:TWIN:MISFIT", lambda misfit: 0.2 < misfit < 2)
    pair.wait_for("BW:M03:YRMS", np.isfinite)  # the single sizes are updated less often than the fit
    assert pair.get("BW:M03:YRMS") == pytest.approx(pair.get("SIM:M03:YRMS"), rel=0.15)
    for plane in "XY":
        fitted = np.interp(
            pair.get("BW:VIEW:MEASURED:Z"), pair.get("BW:VIEW:Z"), pair.get(f"BW:VIEW:{plane}")
        )
        assert pair.get(f"BW:VIEW:MEASURED:{plane}") == pytest.approx(fitted, rel=0.2)


def test_health_shows_while_too_few_monitors_hold_the_daemon(pair):
    pair.put("SIM:SCENARIO", "file")
    pair.wait_for("BW:STATE", "HOLD")
    pair.wait_for("BW:MONITORS:BAD", len(DEAD))
    assert (pair.get("BW:M01:HEALTH"), pair.severity("BW:M01:HEALTH")) == ("DEAD", Severity.MINOR)
    assert (pair.get("BW:M10:HEALTH"), pair.severity("BW:M10:HEALTH")) == ("OK", Severity.NO_ALARM)
    assert np.isnan(pair.get("BW:VIEW:MEASURED:X")).tolist() == [True] * len(DEAD) + [False] * 2
    assert pair.severity("BW:Q01:FIT:FIELD") == pair.severity("BW:VIEW:BAND:X") == Severity.INVALID
    logged_event(pair, "monitor", "M08 dead")
    wait_for(lambda: read_run_log(pair.state_dir).fits[-1].health.count("DEAD") == len(DEAD), "a fit")

    pair.put("SIM:SCENARIO", "none")
    pair.wait_for("BW:MONITORS:BAD", 0)
    pair.wait_for("BW:STATE", "IDLE")


def test_the_lag_can_be_set_and_forgotten(pair):
    assert pair.get("BW:LAG") == -1
    assert pair.put("BW:LAG:SET", 3)
    assert pair.get("BW:LAG") == 3
    assert not pair.put("BW:LAG:SET", -2)
    assert not pair.put("BW:LAG:SET", MOST_LAG + 1)
    logged_event(pair, "command", "LAG:SET = 3")

    assert pair.put("BW:LAG:SET", -1)
    assert pair.get("BW:LAG") == -1


def test_a_moved_magnet_is_named_with_its_size_and_error_bar(pair):
    pair.put("BW:MODE", "AUTO")
    pair.put("SIM:Q06:DZ", 0.3)
    pair.wait_for("BW:SUSPECT", lambda text: text.startswith("Q06 moved"))
    pair.wait_for("BW:SUSPECT:SIZE", pytest.approx(0.3, abs=0.03))
    pair.wait_for("BW:Q06:FIT:DZ", pytest.approx(300, abs=30))
    pair.wait_for("BW:GUIDE", "TWIN")
    pair.wait_for("BW:LAG", 0)  # the recovery's steps are large enough to show it
    assert 0 < pair.get("BW:SUSPECT:SIGMA") < 0.03
    assert 0 < pair.get("BW:Q06:FIT:DZ:SIGMA") < 30
    assert pair.get("BW:SUSPECT:DETAIL").endswith(" mm")
    assert pair.get("BW:SUSPECT:Z") == pytest.approx(load_config().line.magnets[5].entrance)
    logged_event(pair, "suspect", "Q06 moved")

    pair.put("BW:MODE", "MONITOR")
    pair.wait_for("BW:GUIDE", "NONE")
    upper, lower = np.split(pair.get("BW:VIEW:BAND:X"), 2)
    assert (upper > lower[::-1]).all()
    assert np.median(np.abs(upper / pair.get("BW:VIEW:X") - 1)) < 0.1
