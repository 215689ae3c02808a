"""The one table of PVs. Both servers, the screens, the archiver and alarm lists and the docs follow it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from typing import Any

from .scenario import MILLI, SHIPPED_SCENARIOS, SOURCE_RANGES, fault_ranges
from .schema import Config

MODES = ("OFF", "MONITOR", "AUTO", "RL", "ES")
STATES = ("IDLE", "RL", "ES", "HOLD", "FAULT", "RESTORE")
NO_SCENARIO, OWN_SCENARIO = "none", "file"
FRAME_HEADER = 2  # count and beam on, before the readbacks in BEAM:FRAME
MAX_VIEW_POINTS = 400
MAX_CLOUD_POINTS = 1000
MESSAGE_BYTES = 512
ON_CHANGE = 0.0

Span = tuple[float, float]


class Kind(StrEnum):
    DOUBLE = "double"
    LONG = "long"
    ENUM = "enum"
    STRING = "string"  # at most 39 bytes
    TEXT = "text"  # a char waveform


class Severity(IntEnum):
    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


@dataclass(frozen=True)
class Alarm:
    """Raised at or above `high`, or in one of an enum's `states`."""

    guidance: str  # for the operator
    high: float | None = None
    severity: Severity = Severity.MINOR
    states: Mapping[str, Severity] = field(default_factory=dict)
    latching: bool = False  # for an alarm server: it may be over before anyone has seen it


@dataclass(frozen=True)
class PV:
    name: str  # without the server's prefix
    description: str  # at most 39 bytes, to fit .DESC
    kind: Kind = Kind.DOUBLE
    length: int = 1
    writable: bool = False
    units: str = ""  # ASCII, at most 7 bytes
    precision: int = 3
    limits: Span | None = None  # for display; a put beyond them is refused
    choices: Sequence[str] = ()
    alarm: Alarm | None = None
    archive: float | None = None  # seconds between samples, ON_CHANGE, or None for not at all
    initial: float | str | None = None  # None: INVALID until it is first published
    magnet: str = ""  # the magnet it belongs to, if every magnet has one


def machine_pvs(config: Config) -> list[PV]:
    """What `beamwarden-ioc` serves."""
    line = config.line
    count, faults = len(line.magnets), fault_ranges(line)
    sizes = PV("", "", length=line.points, units="mm", limits=(0, line.pipe_radius / MILLI))
    slopes = replace(sizes, units="mrad", limits=None)
    readback = _gradient(config)
    setpoint = replace(readback, writable=True)
    fault = PV("", "", writable=True, archive=1)
    source = {key: replace(fault, limits=span) for key, span in SOURCE_RANGES.items()}
    counter = PV("", "", Kind.LONG, units="frames", initial=0)
    scenarios = (NO_SCENARIO, *SHIPPED_SCENARIOS, OWN_SCENARIO)
    return [
        *_per_magnet(
            config,
            _like(setpoint, "SP", "setpoint", archive=1),
            _like(readback, "RB", "supply readback", archive=1),
        ),
        _like(setpoint, "QUADS:SP", "All setpoints, applied whole or not", length=count),
        _like(readback, "QUADS:RB", "All supply readbacks", length=count),
        _like(sizes, "BEAM:X", "Horizontal envelope"),
        _like(sizes, "BEAM:Y", "Vertical envelope"),
        _like(slopes, "BEAM:XP", "Slope of the horizontal envelope"),
        _like(slopes, "BEAM:YP", "Slope of the vertical envelope"),
        _like(sizes, "BEAM:Z", "Position of each sample", units="m", limits=(0, line.length)),
        PV("BEAM:FRAME", "Count, on, readbacks, X, Y, XP, YP", length=FRAME_HEADER + count + 4 * line.points),
        _like(counter, "BEAM:COUNT", "Frame counter"),
        _like(_LOSS, "BEAM:LOSS", "1 while the beam touches the pipe"),
        PV("BEAM:ON", "Beam permit", Kind.LONG, writable=True, limits=(0, 1), archive=ON_CHANGE),
        *_per_magnet(
            config,
            _like(fault, "DZ", "hidden displacement", units="m", limits=faults["dz"]),
            _like(fault, "GAIN", "field over readback", limits=faults["gain"]),
        ),
        _like(source["x"], "SRC:X", "Incoming horizontal size", units="mm"),
        _like(source["y"], "SRC:Y", "Incoming vertical size", units="mm"),
        _like(source["xp"], "SRC:XP", "Incoming horizontal slope", units="mrad"),
        _like(source["yp"], "SRC:YP", "Incoming vertical slope", units="mrad"),
        _like(source["current"], "SRC:CURRENT", "Incoming current", units="mA"),
        PV("SCENARIO", "Start a scenario; none clears faults", Kind.ENUM, writable=True, choices=scenarios),
        _like(counter, "SCENARIO:FRAME", "Frames of the scenario played"),
        _like(counter, "SCENARIO:LOSSES", "Loss frames in the scenario"),
        PV("SCENARIO:REWARD", "Mean noise-free reward in the scenario", limits=(0, 1), initial=0),
    ]


def controller_pvs(config: Config, latent_size: int = 1) -> list[PV]:
    """What `beamwarden run` serves. The model's `latent_size` sets only the length of LATENT."""
    line = config.line
    count, gradient = len(line.magnets), _gradient(config)
    command = PV("", "", Kind.LONG, writable=True, limits=(0, 1), initial=0)
    counter = PV("", "", Kind.LONG, initial=0, archive=10)
    across = PV("", "", units="mm", precision=2, limits=(0, line.pipe_radius / MILLI))
    along = PV("", "", units="m", precision=2, limits=(0, line.length))
    view, outline = min(line.points, MAX_VIEW_POINTS), 4 * count + 2
    spread = PV("", "", units="sigma", precision=2)
    return [
        PV("MODE", "What the operator allows", Kind.ENUM, writable=True, choices=MODES, archive=ON_CHANGE),
        PV("STATE", "What it is doing", Kind.ENUM, choices=STATES, alarm=_STATE_ALARM, archive=ON_CHANGE),
        PV("BETA", "1 = RL, 0 = ES", Kind.LONG, limits=(0, 1), archive=ON_CHANGE),
        PV("D2", "Squared Mahalanobis distance", precision=2, archive=1),
        PV("TAU", "Threshold of D2", precision=2, archive=ON_CHANGE),
        PV("RESIDUAL", "Reconstruction error", precision=4, archive=1),
        PV("SCORE", "Unfamiliarity; the threshold is 1", precision=2, alarm=_SCORE_ALARM, archive=1),
        PV("LATENT", "Latent mean of the profile", length=latent_size),
        PV("REWARD", "Reward of the measured profile", limits=(0, 1), archive=1),
        _like(gradient, "PROPOSED", "The setpoints it would write", length=count),
        PV("SUSPECT", "What best explains the profile", Kind.STRING, archive=ON_CHANGE, initial="none"),
        _like(along, "SUSPECT:Z", "Where the beam departs; NaN for nowhere"),
        PV("MESSAGE", "Why the state last changed", Kind.TEXT, MESSAGE_BYTES, archive=ON_CHANGE, initial=""),
        _like(_LOSS, "LOSS", "1 while the beam touches the pipe"),
        _like(across, "PEAK", "Largest envelope along the line", archive=1),
        PV(
            "LOG",
            "Health of the run log",
            Kind.ENUM,
            choices=("OK", "FAILED"),
            alarm=_LOG_ALARM,
            archive=ON_CHANGE,
            initial=0,
        ),
        _like(counter, "HEARTBEAT", "Counts while the daemon lives"),
        _like(counter, "STEPS", "Writes made"),
        _like(counter, "MISSED", "Frames skipped", units="frames"),
        PV("CYCLE_MS", "Time from frame to write", units="ms", precision=2, archive=10, initial=0),
        _like(command, "RESTORE", "Put 1: ramp back, then MONITOR"),
        _like(command, "ACK", "Put 1: clear a fault"),
        *_per_magnet(
            config,
            _like(gradient, "SP", "setpoint as seen", archive=1),
            _like(gradient, "RB", "readback as seen", archive=1),
            _like(gradient, "PROPOSED", "proposed setpoint"),
            _like(gradient, "LOW", "window, lower edge"),
            _like(gradient, "HIGH", "window, upper edge"),
        ),
        _like(along, "VIEW:Z", "Position of each thinned sample", length=view),
        _like(across, "VIEW:X", "Horizontal envelope as seen, thinned", length=view),
        _like(across, "VIEW:Y", "Vertical envelope as seen, thinned", length=view),
        _like(across, "VIEW:PIPE", "Pipe radius at VIEW:Z", length=view),
        _like(along, "VIEW:MAGNETS:Z", "Outline of the magnets: position", length=outline),
        _like(across, "VIEW:MAGNETS", "Outline of the magnets: height", length=outline),
        _like(along, "VIEW:MARK:Z", "Line at SUSPECT:Z: position", length=2),
        _like(across, "VIEW:MARK", "Line at SUSPECT:Z: height", length=2),
        _like(spread, "VIEW:CLOUD:X", "Familiar latents along their main axis", length=MAX_CLOUD_POINTS),
        _like(spread, "VIEW:CLOUD:Y", "Familiar latents off their main axis", length=MAX_CLOUD_POINTS),
        _like(spread, "VIEW:POINT:X", "LATENT along the main axis", length=2),
        _like(spread, "VIEW:POINT:Y", "LATENT off the main axis", length=2),
    ]


_STATE_ALARM = Alarm(
    "Nothing is being written; MESSAGE says why. HOLD ends by itself when good data returns. "
    "For FAULT, mend the cause, then acknowledge.",
    states={"HOLD": Severity.MINOR, "FAULT": Severity.MAJOR},
)
_SCORE_ALARM = Alarm(
    "The beam is unlike any that the policy was trained on. In AUTO, ES takes over. "
    "Have the element in SUSPECT looked at.",
    high=1,
)
_LOG_ALARM = Alarm(
    "The run log cannot be written; control goes on. Free space in the state directory.",
    states={"FAILED": Severity.MAJOR},
)
_LOSS = PV(
    "",
    "",
    Kind.LONG,
    limits=(0, 1),
    alarm=Alarm(
        "The beam touches the pipe. If it lasts, stop the beam.",
        high=1,
        severity=Severity.MAJOR,
        latching=True,
    ),
    archive=ON_CHANGE,
)


def _gradient(config: Config) -> PV:
    return PV("", "", units="T/m", precision=4, limits=(-config.line.max_gradient, config.line.max_gradient))


def _like(model: PV, name: str, description: str, **changes: Any) -> PV:
    return replace(model, name=name, description=description, **changes)


def _per_magnet(config: Config, *models: PV) -> list[PV]:
    return [
        _like(model, f"{name}:{model.name}", f"{name} {model.description}", magnet=name)
        for model in models
        for name in config.line.names
    ]
