"""The simulator's PVs."""

from dataclasses import replace

from beamwarden.config.names import pv_name
from beamwarden.config.scenario import SHIPPED_SCENARIOS, SOURCE_RANGES, fault_ranges
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI

from .table import (
    FRAME_HEADER,
    LOSS,
    NO_SCENARIO,
    ON_CHANGE,
    OWN_SCENARIO,
    PV,
    Kind,
    gradient_pv,
    like,
    per_magnet,
)


def machine_pvs(config: Config) -> list[PV]:
    """What `beamwarden-ioc` serves."""
    line = config.line
    count, faults = len(line.names), fault_ranges(line)
    sizes = PV("", "", length=line.points, units="mm", limits=(0, line.pipe_radius / MILLI))
    slopes = replace(sizes, units="mrad", limits=None)
    rms = PV("", "", units="mm", limits=(0, line.pipe_radius / MILLI / 2))
    readback = gradient_pv(config)
    setpoint = replace(readback, writable=True)
    fault = PV("", "", writable=True, archive=1)
    shift = replace(fault, units="m", limits=faults["dz"])
    source = {key: replace(fault, limits=span) for key, span in SOURCE_RANGES.items()}
    counter = PV("", "", Kind.LONG, units="frames", initial=0)
    scenarios = (NO_SCENARIO, *SHIPPED_SCENARIOS, OWN_SCENARIO)
    return [
        *per_magnet(
            config,
            like(setpoint, "SP", "setpoint", archive=1),
            like(readback, "RB", "supply readback", archive=1),
        ),
        like(setpoint, "QUADS:SP", "All setpoints, applied whole or not", length=count),
        like(readback, "QUADS:RB", "All supply readbacks", length=count),
        like(sizes, "BEAM:X", "Horizontal envelope"),
        like(sizes, "BEAM:Y", "Vertical envelope"),
        like(slopes, "BEAM:XP", "Slope of the horizontal envelope"),
        like(slopes, "BEAM:YP", "Slope of the vertical envelope"),
        like(sizes, "BEAM:Z", "Position of each sample", units="m", limits=(0, line.length)),
        PV("BEAM:FRAME", "Count, on, readbacks, X, Y, XP, YP", length=FRAME_HEADER + count + 4 * line.points),
        *(
            like(rms, f"{pv_name(monitor.name)}:{plane.upper()}RMS", f"Rms size in {plane}")
            for monitor in line.monitors
            for plane in monitor.planes
        ),
        like(counter, "BEAM:COUNT", "Frame counter"),
        like(LOSS, "BEAM:LOSS", "1 while the beam touches the pipe"),
        PV("BEAM:ON", "Beam permit", Kind.LONG, writable=True, limits=(0, 1), archive=ON_CHANGE),
        *(
            like(shift, f"{pv_name(name)}:DZ", f"{name} hidden displacement"[:39], magnet=name)
            for name in line.magnet_names
        ),
        *per_magnet(config, like(fault, "GAIN", "field over readback", limits=faults["gain"])),
        like(source["x"], "SRC:X", "Incoming horizontal size", units="mm"),
        like(source["y"], "SRC:Y", "Incoming vertical size", units="mm"),
        like(source["xp"], "SRC:XP", "Incoming horizontal slope", units="mrad"),
        like(source["yp"], "SRC:YP", "Incoming vertical slope", units="mrad"),
        like(source["current"], "SRC:CURRENT", "Incoming current", units="mA"),
        PV("SCENARIO", "Start a scenario; none clears faults", Kind.ENUM, writable=True, choices=scenarios),
        like(counter, "SCENARIO:FRAME", "Frames of the scenario played"),
        like(counter, "SCENARIO:LOSSES", "Loss frames in the scenario"),
        PV("SCENARIO:REWARD", "Mean noise-free reward in the scenario", limits=(0, 1), initial=0),
    ]
