"""Time and memory at ten times the magnets, and ten times the monitors: python benchmarks/scaling.py"""

import time
import tracemalloc

import numpy as np
from hardware import describe_hardware
from loops import line_config

from beamwarden.models.control.steering import Steering
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant

FACTOR = 10
WARM_UP = 30  # frames
FRAMES = 150
MONITOR_SPACING = 0.01  # m


def with_line(config, **changes):
    return config.model_copy(update={"line": config.line.model_copy(update=changes)})


def more_magnets(config):
    """Each magnet is cut into slices that have supplies of their own."""
    slices = []
    for magnet in config.line.magnets:
        length = magnet.length / FACTOR
        for n in range(FACTOR):
            own = {"name": f"{magnet.name}-{n}", "entrance": magnet.entrance + n * length, "length": length}
            slices.append(magnet.model_copy(update=own))
    return with_line(config, magnets=slices)


def more_monitors(config):
    monitors = [
        monitor.model_copy(update={"name": f"{monitor.name}-{n}", "z": monitor.z - n * MONITOR_SPACING})
        for monitor in config.line.monitors
        for n in reversed(range(FACTOR))
    ]
    return with_line(config, monitors=monitors)


def frame_seconds(config):
    """The median CPU time of each part of a frame that the twin steers."""
    plant = Plant(config, seed=0)
    twin = Twin(config)
    steering = Steering(config, twin, Judge(config).goal)
    step = config.limits.step
    times = {}

    def timed(name, call, *arguments):
        start = time.thread_time()
        result = call(*arguments)
        times.setdefault(name, []).append(time.thread_time() - start)
        return result

    for _ in range(WARM_UP + FRAMES):
        pulse = plant.pulse()
        setting = pulse.readbacks
        timed("fit", twin.update, twin.sensors.read({"sizes": pulse.sizes}), setting)
        timed("its Jacobian", twin.parameters.linearise, twin.belief.mean, setting)
        timed("profile", twin.profile, setting)
        plant.write(timed("steering", steering.step, setting, setting - step, setting + step))
    return {name: np.median(seconds[WARM_UP:]) for name, seconds in times.items()}


def peak_megabytes(config):
    tracemalloc.start()
    frame_seconds(config)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    config = line_config(imperfect=False)
    configs = [config, more_magnets(config), more_monitors(config)]
    own, *larger = map(frame_seconds, configs)
    print(describe_hardware())
    print(f"{'':14}{'LANSCE':>12}{'magnets':>10}{'monitors':>10}")
    for name, seconds in own.items():
        print(f"{name:14}{seconds * 1e6:9.0f} us", *(f"{other[name] / seconds:8.1f}x" for other in larger))
    memory, *more = map(peak_megabytes, configs)
    print(f"{'arrays':14}{memory:9.1f} MB", *(f"{other / memory:8.1f}x" for other in more))


if __name__ == "__main__":
    main()
