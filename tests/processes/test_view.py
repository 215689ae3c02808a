"""What the daemon shows of the twin, read over Channel Access."""

import numpy as np
import pytest
from daemon_helpers import logged_event

from beamwarden.config import load_config
from beamwarden.config.pvs.twin import FITS, GUIDES, HEALTHS, MOST_LAG
from beamwarden.controller.core.observation import Guide
from beamwarden.controller.core.pairing import MOST_SET_LAG
from beamwarden.models.estimation.health import Health
from beamwarden.models.estimation.twin import Trust


def test_the_pvs_offer_every_choice_of_the_core():
    for choices, enum in ((FITS, Trust), (GUIDES, Guide), (HEALTHS, Health)):
        assert choices == tuple(one.name for one in enum)
    assert MOST_LAG == MOST_SET_LAG


@pytest.fixture(scope="module")
def pair(module_lab):
    module_lab.start_ioc("--rate", 30)
    module_lab.start_daemon()
    module_lab.wait_for("BW:STATE", "IDLE")
    return module_lab


def test_the_lag_is_unknown_until_it_is_set_or_measured(pair):
    assert pair.get("BW:LAG") == -1
    assert pair.put("BW:LAG:SET", 3)
    assert pair.get("BW:LAG") == 3
    assert not pair.put("BW:LAG:SET", -2)
    assert not pair.put("BW:LAG:SET", MOST_LAG + 1)
    logged_event(pair, "command", "LAG:SET = 3")

    assert pair.put("BW:LAG:SET", -1)
    assert pair.get("BW:LAG") == -1
    pair.put("BW:MODE", "AUTO")
    pair.wait_for("BW:LAG", 0)


def test_a_moved_magnet_is_named_with_its_size_and_error_bar(pair):
    pair.put("BW:MODE", "AUTO")
    pair.put("SIM:Q06:DZ", 0.3)
    pair.wait_for("BW:SUSPECT", lambda text: text.startswith("Q06 moved"))
    pair.wait_for("BW:SUSPECT:SIZE", pytest.approx(0.3, abs=0.03))
    pair.wait_for("BW:Q06:FIT:DZ", pytest.approx(300, abs=30))
    pair.wait_for("BW:GUIDE", "TWIN")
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
