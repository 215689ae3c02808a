"""Slips in a config that is valid, but cannot be what its author meant."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.core.limiter import Limiter
from beamwarden.models.optics.beamline import Beamline

from .findings import Problem, listed

LARGEST_BETA = 5e4  # m; a size in mm makes it a million times too large
LOPSIDED = 100  # ratio of the two entrance sizes


def config_slips(config: Config) -> Iterator[str]:
    yield from _blank_edges(config)
    yield from _larger_than_the_window(config)
    yield from _source_units(config)


def _blank_edges(config: Config) -> Iterator[str]:
    for name, own, window in zip(config.line.names, config.magnet_limits(), config.windows(), strict=True):
        for key, edge in zip(("low", "high"), window, strict=True):
            if key in own.model_fields_set and getattr(own, key) is None:
                yield Problem(
                    f"limits.magnets.{name}.{key} is blank, so {name} may go to {edge:g} T/m; "
                    "give a value, or remove the key"
                )


def _larger_than_the_window(config: Config) -> Iterator[str]:
    limiter = Limiter(config)
    supplies_by_key = defaultdict(list)
    for i, (own, (low, high)) in enumerate(zip(config.magnet_limits(), config.windows(), strict=True)):
        if own.locked:
            continue
        name = config.line.names[i]
        is_common = own.low is None and own.high is None
        window = min(high - low, config.limits.window) if is_common else high - low
        step_key = f"limits.magnets.{name}.step" if own.step else "limits.step"
        tolerance_key = f"limits.magnets.{name}.tolerance" if own.tolerance else "safety.readback_tolerance"
        for key, value in ((step_key, limiter.step[i]), (tolerance_key, limiter.tolerance[i])):
            if value > window and not np.isclose(value, window):
                supplies_by_key[key, value].append(f"{name} ({window:g})")

    for (key, value), supplies in supplies_by_key.items():
        yield Problem(f"{key}, {value:g} T/m, is larger than the window of {listed(supplies)}")


def _source_units(config: Config) -> Iterator[str]:
    source = config.line.source
    planes = {"x": (source.x, source.y, source.emittance_x), "y": (source.y, source.x, source.emittance_y)}
    for plane, (size, other, emittance) in planes.items():
        beta = size**2 / emittance
        if size > LOPSIDED * other or (beta > LARGEST_BETA and source.current == 0):
            yield Problem(
                f"line.source.{plane} is {size:g} m, which makes a beta function of {beta:.3g} m; "
                "was it typed in mm? Sizes are in metres"
            )

    beamline = Beamline(config.line)
    lost = (beamline.solve()[:2] >= beamline.aperture(beamline.z)).any(axis=0)
    if lost.any():
        yield (
            f"the nominal beam touches the pipe at {beamline.z[lost.argmax()]:.3g} m; "
            "are line.source.x and line.source.y in metres, not mm, and are the references right?"
        )
