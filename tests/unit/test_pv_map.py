"""The `machine` section, and the slips in a config that `check` names."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import InputError, load_config
from beamwarden.config.machine import GradientSignal, Permit
from beamwarden.config.schema import EXAMPLE_FILES, MONITORS_FILE
from beamwarden.controller.check.blind_spots import blind_spots
from beamwarden.controller.check.findings import Problem
from beamwarden.controller.check.slips import config_slips

READBACKS = "readbacks: {pv: RB, units: T/m}"
PATTERNS = 'x: {pv: "{name}:X", units: mm}, y: {pv: "{name}:Y", units: mm}'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "config.yaml").write_text(text)
        return load_config(tmp_path / "config.yaml")

    return load


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    steps=st.lists(st.tuples(st.floats(0.5, 50), st.floats(0.01, 2)), min_size=2, max_size=8),
    direction=st.sampled_from([1, -1]),
    sign=st.sampled_from([1, -1]),
)
def test_an_excitation_table_converts_both_ways(steps, direction, sign):
    table = np.cumsum(steps, axis=0) * [1, direction]
    signal = GradientSignal(pv="I", sign=sign, excitation=table[::-1].tolist())
    assert (signal.to_gradient(table[:, 0]) == sign * table[:, 1]).all()
    assert signal.span == (table[0, 0], table[-1, 0])

    currents = np.linspace(-100, 500, 31)
    assert signal.from_gradient(signal.to_gradient(currents)) == pytest.approx(currents, abs=1e-6)
    assert (np.diff(signal.to_gradient(currents)) * direction * sign > 0).all()


def test_patterns_take_devices_and_padded_numbers_and_leave_other_braces(load):
    config = load(
        f'machine: {{prefix: "", {READBACKS}, setpoints: {{pv: "LT{{PS:1}}{{number:02d}}-{{number}}"}},\n'
        '  monitors: {x: {pv: "{device}:X", units: mm}, y: {pv: "{name}:Y", units: mm},\n'
        "    own: {m02: {y: {pv: CAMERA, units: um}}}}}"
    )
    assert config.machine.supply_signals("setpoint", config.line)[2].pv == "LT{PS:1}03-3"
    signals = [own.signal for own in config.machine.monitor_signals(config.line)[:4]]
    assert [signal.pv for signal in signals] == ["TBEM01:X", "M01:Y", "TBEM01COL:X", "CAMERA"]
    assert signals[3].to_si == 1e-6


def test_a_monitor_of_one_plane_has_one_pv_and_its_name_loses_its_dot(load):
    monitors = "line: {monitors: [{name: BTV.29, z: 1, planes: y}, {name: W, z: 2}]}\n"
    config = load(f"{monitors}machine: {{{READBACKS}, monitors: {{{PATTERNS}}}}}")
    found = [(own.plane, own.monitor, own.signal.pv) for own in config.machine.monitor_signals(config.line)]
    assert found == [(1, 0, "SIM:BTV_29:Y"), (0, 1, "SIM:W:X"), (1, 1, "SIM:W:Y")]
    assert any("barely see Q" in remark for remark in blind_spots(config))
    assert not any("barely see Q01" in remark for remark in blind_spots(load_config(MONITORS_FILE)))


@pytest.mark.parametrize(
    ("machine", "cause"),
    [
        ("setpoints: {pv: I, excitation: [[0, 0], [1, 2], [2, 1]]}", "between the currents 1 and 2"),
        ("setpoints: {pv: I, excitation: [[0, 0]]}", "at least two"),
        ("setpoints: {pv: I, scale: 2, excitation: [[0, 0], [1, 2]]}", "not both"),
        ("permits: [{pv: P, ok: 1, min: 2}]", "either ok, or min and max"),
        ("permits: [{pv: P, min: 2, max: 1}]", "is above max"),
        ("permits: [{pv: P, updates_within: 0}]", "updates_within"),
        ('monitors: {x: {pv: "{name}:X", units: mm}}', "M01 has no PV for y"),
        ('monitors: {x: {pv: X, units: mm}, y: {pv: "{name}:Y", units: mm}}', "SIM:X is the PV of two sizes"),
        (f"monitors: {{{PATTERNS}, own: {{M1: {{}}}}}}", "no monitor 'm1'; did you mean"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(load, machine, cause):
    with pytest.raises(InputError, match=cause):
        load(f"machine: {{{READBACKS}, {machine}}}")


def test_permits_take_values_and_thresholds():
    values = (0, 1, 5, np.nan)
    assert [Permit(pv="P").allows(value) for value in values] == [False, True, False, False]
    assert [Permit(pv="P", min=1).allows(value) for value in values] == [False, True, True, False]
    assert [Permit(pv="P", max=1).allows(value) for value in values] == [True, True, False, False]
    assert all(Permit(pv="P", updates_within=2).allows(value) for value in values)
    assert [value for value in values if Permit(pv="P", ok=5, updates_within=2).allows(value)] == [5]
    assert [value for value in values if Permit(pv="P", max=0, updates_within=2).allows(value)] == [0]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("limits:\n  magnets:\n    Q05:\n      low: 4\n      high:\n", "limits.magnets.Q05.high is blank"),
        ("limits: {window: 0.1}", "limits.step, 0.2 T/m, is larger than the window of Q01 (0.1)"),
        ("limits: {magnets: {Q05: {low: 4.4, high: 4.5, step: 0.3}}}", "limits.magnets.Q05.step"),
        ("safety: {readback_tolerance: 10}", "safety.readback_tolerance, 10 T/m, is larger than the window"),
        ("line: {source: {x: 0.02, y: 2e-5}}", "line.source.x is 0.02 m"),
    ],
)
def test_slips_are_named(load, text, named):
    assert [named in one for one in config_slips(load(text)) if isinstance(one, Problem)] == [True]


@pytest.mark.parametrize("path", EXAMPLE_FILES.values())
def test_the_examples_have_no_slips(path):
    assert list(config_slips(load_config(path))) == []
