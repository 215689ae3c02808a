"""What commissioning makes of a plant in this process."""

import numpy as np
import pytest
from plant_rig import PlantRig

from beamwarden.config import load_config
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.commission.report import Report

CONFIG = load_config(MONITORS_FILE)


def test_bad_monitors_and_a_weak_supply_are_named_and_nothing_else():
    rig = PlantRig(CONFIG, seed=41, monitor_faults=[("M03", "stuck"), ("M05", "dead"), ("M08", "spiking")])
    rig.plant.gains[12] = 0.8
    rig.plant.setpoints[12] /= 0.8
    rig.plant.readbacks = rig.plant.setpoints.copy()
    log, responses, verdict = rig.commission()

    faults = Report(CONFIG, log, responses, verdict).faults
    assert [fault.split()[:2] for fault in faults] == [
        ["Q13", "gives"],
        ["M03", "is"],
        ["M05", "gives"],
        ["M08", "spikes"],
    ], faults
    assert verdict.gains[12] == pytest.approx(0.8, abs=0.05)
    assert (responses.lag, rig.losses) == (0, 0)


def test_a_slow_supply_is_timed_and_kept_within_its_limits(tmp_path):
    (tmp_path / "slow.yaml").write_text(
        MONITORS_FILE.read_text()
        + "  ramp_rate: 0.005\n  lag: 14\nlimits: {magnets: {Q05: {high: 4.48, step: 0.02}}}\n"
    )
    config = load_config(tmp_path / "slow.yaml")
    rig = PlantRig(config, seed=42)
    log, responses, verdict = rig.commission()

    offsets = np.array([row.offset for row in log.rows if row.supply == 4])
    assert (offsets.min(), offsets.max()) == pytest.approx((-0.02, 0.006))
    assert log.settling[4].frames == 4
    assert responses.lag == 14
    assert Report(config, log, responses, verdict).faults == []
