"""Configs and scenarios for closed-loop tests and benchmarks, built in a line or two."""

from beamwarden.config import Config, Scenario, load_config
from beamwarden.config.schema import MONITORS_FILE


def changed(config, **sections):
    """The config with some keys of some sections replaced, and validated again."""
    data = config.model_dump()
    for name, keys in sections.items():
        for key, value in keys.items():
            data[name][key] = data[name][key] | value if isinstance(data[name][key], dict) else value
    return Config.model_validate(data)


def line_config(*, monitors=True, imperfect=True, adaptation="off", lag=0):
    return changed(
        load_config(MONITORS_FILE if monitors else None),
        simulator={"imperfect": imperfect, "lag": lag},
        supervisor={"adaptation": {"mode": adaptation}},
    )


def scenario(frames, *, jumps=None, monitor_faults=(), lenses=(), **ramps):
    """A ramp is given as `Q06_dz=points`."""
    listed = [{"target": key.replace("_", "."), "points": points} for key, points in ramps.items()]
    return Scenario.model_validate(
        {
            "frames": frames,
            "beam_jumps": jumps,
            "ramps": listed,
            "monitor_faults": list(monitor_faults),
            "lenses": list(lenses),
        }
    )


def step(healthy, faulty, start, end=None):
    """The points of a fault that comes at once, and goes at once at `end`."""
    comes = [[start - 1, healthy], [start, faulty]]
    return comes if end is None else [*comes, [end - 1, faulty], [end, healthy]]
