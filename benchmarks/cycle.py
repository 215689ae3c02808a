"""The whole cycle at `--rate 0`, and the decision alone, against the floor of a bare caproto put and get."""

import argparse
import asyncio
import os
import time

import numpy as np
from caproto.asyncio import client as asyncio_client
from caproto.server import PVGroup, pvproperty, run
from caproto.threading import client as threading_client
from hardware import describe_hardware
from rig import between, open_lab, run_for

from beamwarden.config import load_config
from beamwarden.controller.core import Core, Frame, Mode
from beamwarden.controller.runlog import read_run_log
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model

MODES = ("RL", "ES", "AUTO")


class Floor(PVGroup):
    setpoints = pvproperty(name="SP", value=np.zeros(22), dtype=float)
    frame = pvproperty(name="FRAME", value=np.ones(16024), dtype=float)


def with_threads(seconds):
    with threading_client.Context() as context:
        setpoints, frame = context.get_pvs("FLOOR:SP", "FLOOR:FRAME", timeout=30)
        values, moments = np.ones(22), [time.perf_counter()]
        while moments[-1] < moments[0] + seconds:
            setpoints.write(values, wait=True)
            frame.read()
            moments.append(time.perf_counter())
    return moments


async def with_asyncio(seconds):
    async with asyncio_client.Context() as context:
        setpoints, frame = await context.get_pvs("FLOOR:SP", "FLOOR:FRAME", timeout=30)
        values, moments = np.ones(22), [time.perf_counter()]
        while moments[-1] < moments[0] + seconds:
            await setpoints.write(values, wait=True)
            await frame.read()
            moments.append(time.perf_counter())
    return moments


def floor_ms(seconds):
    """By the faster of caproto's two clients."""
    with open_lab() as lab:
        lab.start("python", os.path.realpath(__file__), "--serve", lab.ioc_port)
        lab.get("FLOOR:SP")
        runs = with_threads(seconds), asyncio.run(with_asyncio(seconds))
    return 1e3 * min(np.median(np.diff(moments)) for moments in runs)


def cycles_ms(seconds):
    with open_lab() as lab:
        lab.start_ioc("--rate", 0, "--seed", 102)
        daemon = lab.start_daemon()
        spans = {mode: run_for(lab, mode, seconds) for mode in MODES}
        daemon.stop()
        timeline = read_run_log(lab.state_dir).timeline
    writes = {mode: timeline.time[between(timeline, span) & timeline.wrote] for mode, span in spans.items()}
    return {mode: 1e3 * np.median(np.diff(moments)) for mode, moments in writes.items()}


def decision_ms(mode, frames=2000):
    config = load_config()
    plant, core, durations = Plant(config, seed=102), Core(config, load_model(None, config)), []
    core.set_setpoints(plant.setpoints)
    core.set_mode(Mode(mode))
    for _ in range(frames):
        pulse = plant.pulse()
        frame, start = Frame(pulse.count, True, pulse.readbacks, pulse.profile), time.perf_counter()
        decision = core.step(frame)
        durations.append(time.perf_counter() - start)
        if decision.write is not None:
            plant.write(decision.write)
    return 1e3 * np.median(durations)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="for each measurement")
    parser.add_argument("--serve", metavar="PORT", help="be the floor's server")
    args = parser.parse_args()
    if args.serve:
        os.environ["EPICS_CA_SERVER_PORT"] = args.serve
        run(Floor(prefix="FLOOR:").pvdb, interfaces=["127.0.0.1"])
        return
    floor = floor_ms(args.seconds)
    print(f"{describe_hardware()}; load {os.getloadavg()[0]:.1f}\nfloor: median {floor:.3f} ms")
    for mode, cycle in cycles_ms(args.seconds).items():
        decision = decision_ms(mode)
        print(
            f"{mode}: whole cycle {cycle:.3f} ms = {cycle / floor:.2f} floors; "
            f"decision {decision:.3f} ms = {decision / floor:.2f} floors"
        )


if __name__ == "__main__":
    main()
