"""The pilot with core, setpoint link and state folder, on records in virtual time."""

import asyncio
import contextlib
import math
import random
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from random_shift import PERIOD, REFERENCE, Wanderer, config_for
from virtual_ioc import LATENCY, Record, VirtualChannel, VirtualLoop, Wire

from beamwarden.controller.core import Core, Frame, Mode, State, state_machine
from beamwarden.controller.core.restore import DONE, Supplies
from beamwarden.controller.daemon.pilot import Pilot
from beamwarden.controller.daemon.restore_points import RestorePoints
from beamwarden.controller.daemon.state_folder import StateFolder
from beamwarden.controller.link.writing import setpoint_pv
from beamwarden.controller.link.writing.setpoints import Setpoints

CONFIG = config_for("scalars")


class Site:
    """It is the pilot's link too. Frames always come, and time passes only in `run`."""

    def __init__(self, loop, folder):
        self.loop = loop
        self.folder = StateFolder(folder, CONFIG)
        self.puts = []

        listener = mock.Mock()
        check = SimpleNamespace(problem=lambda *_, **__: "")
        with (
            mock.patch.object(state_machine, "Supervisor", lambda *_: Wanderer(random.Random(1))),
            mock.patch.object(state_machine, "FrameCheck", lambda *_: check),
            mock.patch.object(setpoint_pv, "Channel", VirtualChannel),
        ):
            self.core = Core(CONFIG, None)
            self.setpoints = Setpoints(CONFIG, listener)
        self.pilot = Pilot(self.core, self, self._supplies, RestorePoints(self.folder), lambda *_: None)
        listener.setpoints_found = self.pilot.setpoints_found
        listener.someone_wrote = self.pilot.someone_wrote
        listener.put_failed = self.pilot.put_failed

        wires = Wire(LATENCY), Wire(LATENCY)
        self.channels = [pv.channel for pv in self.setpoints.pvs]
        self.records = [Record([value]) for value in REFERENCE]
        for channel, record in zip(self.channels, self.records, strict=True):
            channel.plug(record, *wires, on_put=self._note_put)
        for channel in self.channels:
            self.run(channel.connect)

    def permit_obstacle(self):
        return ""

    def outputs(self):
        return np.array([record.output[0] for record in self.records])

    def run(self, action=lambda: None, *arguments):
        """The action, and then 20 frames. `puts` then names the PVs that were put meanwhile."""

        async def frames():
            action(*arguments)
            for count in range(20):
                self.pilot.decide(Frame(count, True, self.outputs()))
                await asyncio.sleep(PERIOD)

        self.puts.clear()
        self.loop.run_until_complete(frames())

    def set_responsive(self, channels, responsive):
        for channel in channels:
            channel.circuit.responsive = responsive

    def saved(self):
        return [tuple(point.raw) for point in self.folder.load_restore_points()]

    def _supplies(self):
        return Supplies(self.outputs(), self.setpoints.obstacles(), self.setpoints.in_alarm())

    def _note_put(self, channel, values):
        self.puts.append(channel.name)
        return lambda: None


@pytest.fixture
def site(tmp_path):
    with contextlib.closing(VirtualLoop()) as loop:
        errors = []
        loop.set_exception_handler(lambda _, context: errors.append(context))
        yield Site(loop, tmp_path)
        assert not errors


@pytest.fixture
def tuned(site):
    site.run(site.pilot.set_mode, Mode.AUTO)
    assert (site.outputs() != REFERENCE).all()
    return site


@pytest.mark.parametrize("is_posted", [True, False])
def test_nan_never_gets_into_the_saved_setpoints(tuned, is_posted):
    tuned.run(tuned.pilot.set_mode, Mode.MONITOR)
    record = tuned.records[1]
    record.value = (math.nan,)
    tuned.run(record.on_post if is_posted else lambda: None)

    tuned.run(tuned.pilot.set_mode, Mode.AUTO)
    assert not tuned.puts
    assert tuned.saved()[-1:] == [REFERENCE]
    assert np.isfinite(tuned.saved()).all()


def test_an_outage_of_one_setpoint_holds_though_frames_come(tuned):
    tuned.run(tuned.set_responsive, tuned.channels[:1], False)
    assert (tuned.core.state, tuned.puts) == (State.HOLD, [])
    assert "its IOC does not answer" in tuned.core.message

    tuned.run(tuned.set_responsive, tuned.channels[:1], True)
    assert tuned.puts


def test_a_restore_waits_out_an_outage_of_every_setpoint(tuned):
    tuned.run(tuned.pilot.set_mode, Mode.MONITOR)
    tuned.set_responsive(tuned.channels, False)
    tuned.run(tuned.pilot.restore)
    assert (tuned.core.state, tuned.puts) == (State.RESTORE, [])
    assert tuned.core.message.startswith("restore waits")

    tuned.run(tuned.set_responsive, tuned.channels, True)
    assert (tuned.core.message, tuple(tuned.outputs())) == (DONE, REFERENCE)


@pytest.mark.parametrize("limits", [(4.0, 5.0), (-5.0, 0.0)], ids=["below", "above"])
def test_a_restore_puts_nothing_to_a_magnet_stranded_beyond_its_drive_limits(tuned, limits):
    tuned.run(tuned.pilot.set_mode, Mode.MONITOR)
    left = tuned.outputs()[0]
    tuned.records[0].limits = limits
    tuned.run(tuned.channels[0].post_limits)

    tuned.run(tuned.pilot.restore)
    assert tuned.channels[0].name not in tuned.puts
    assert tuple(tuned.outputs()) == (left, *REFERENCE[1:])
    assert (tuned.core.state, tuned.core.message) == (State.HOLD, "A is beyond its drive limits")
