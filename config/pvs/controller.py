"""The daemon's PVs."""

from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI

from .adaptation import adaptation_pvs
from .table import (
    LOCKS,
    LOSS,
    MAX_CLOUD_POINTS,
    MAX_VIEW_POINTS,
    MESSAGE_BYTES,
    MODES,
    MOST_RESTORE_POINTS,
    ON_CHANGE,
    PV,
    STATES,
    Alarm,
    Kind,
    Severity,
    gradient_pv,
    like,
    per_magnet,
)
from .twin import twin_pvs

MOTIONS = ("NONE", "MOVING", "RESTING")
_POINTS_BYTES = 32 * MOST_RESTORE_POINTS  # a line for each


def controller_pvs(config: Config, latent_size: int = 1) -> list[PV]:
    """What `beamwarden run` serves. The model's `latent_size` sets only the length of LATENT."""
    line = config.line
    count = len(line.names)
    view = min(line.points, MAX_VIEW_POINTS)
    outline = 4 * len(line.magnets) + 2

    gradient = gradient_pv(config)
    edge = like(gradient, "", "", writable=True, archive=ON_CHANGE)
    command = PV("", "", Kind.LONG, writable=True, limits=(0, 1), initial=0)
    counter = PV("", "", Kind.LONG, initial=0, archive=10)
    across = PV("", "", units="mm", precision=2, limits=(0, line.pipe_radius / MILLI))
    along = PV("", "", units="m", precision=2, limits=(0, line.length))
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
        PV("REWARD", "Expected reward of the beam", limits=(0, 1), archive=1),
        PV("REWARD:SIGMA", "Standard deviation of REWARD", limits=(0, 1), archive=1),
        PV("MOTION", "Whether tuning moves the magnets", Kind.ENUM, choices=MOTIONS, archive=1, initial=0),
        PV("MOTION:REASON", "Why the magnets rest", Kind.TEXT, MESSAGE_BYTES, initial=""),
        PV("GAIN", "Gain of the move last weighed, or NaN", precision=4, archive=10),
        PV("GAIN:SIGMA", "Standard deviation of GAIN", precision=4),
        like(gradient, "PROPOSED", "The setpoints it would write", length=count),
        like(along, "SUSPECT:Z", "Where the beam departs; NaN for nowhere"),
        PV("MESSAGE", "Why the state last changed", Kind.TEXT, MESSAGE_BYTES, archive=ON_CHANGE, initial=""),
        like(LOSS, "LOSS", "1 while the beam touches the pipe"),
        like(across, "PEAK", "Largest envelope along the line", archive=1),
        PV(
            "LOG",
            "Health of the run log",
            Kind.ENUM,
            choices=("OK", "FAILED"),
            alarm=_LOG_ALARM,
            archive=ON_CHANGE,
            initial=0,
        ),
        like(counter, "HEARTBEAT", "Counts while the daemon lives"),
        like(counter, "STEPS", "Writes made"),
        like(counter, "MISSED", "Frames skipped", units="frames"),
        PV("CYCLE_MS", "Time from frame to write", units="ms", precision=2, archive=10, initial=0),
        like(command, "RESTORE", "Put 1: ramp back, then MONITOR"),
        PV("RESTORE:POINTS", "The restore points, newest first", Kind.TEXT, _POINTS_BYTES, initial=""),
        like(
            command,
            "RESTORE:CHOICE",
            "Where RESTORE goes; 0 is the newest",
            limits=(0, MOST_RESTORE_POINTS - 1),
        ),
        PV("RESTORE:TIME", "When the chosen point was saved", Kind.STRING, initial="none"),
        like(command, "ACK", "Put 1: clear a fault"),
        *per_magnet(
            config,
            like(gradient, "SP", "setpoint as seen", archive=1),
            like(gradient, "RB", "readback as seen", archive=1),
            like(gradient, "PROPOSED", "proposed setpoint"),
            like(gradient, "LOW", "window, lower edge"),
            like(gradient, "HIGH", "window, upper edge"),
            like(edge, "LOW:SET", "operator's lower edge"),
            like(edge, "HIGH:SET", "operator's upper edge"),
            PV("LOCK", "operator's lock", Kind.ENUM, writable=True, choices=LOCKS, archive=ON_CHANGE),
        ),
        like(along, "VIEW:Z", "Position of each thinned sample", length=view),
        like(across, "VIEW:X", "Horizontal envelope as seen, thinned", length=view),
        like(across, "VIEW:Y", "Vertical envelope as seen, thinned", length=view),
        like(across, "VIEW:PIPE", "Pipe radius at VIEW:Z", length=view),
        like(along, "VIEW:MAGNETS:Z", "Outline of the magnets: position", length=outline),
        like(across, "VIEW:MAGNETS", "Outline of the magnets: height", length=outline),
        like(along, "VIEW:MARK:Z", "Line at SUSPECT:Z: position", length=2),
        like(across, "VIEW:MARK", "Line at SUSPECT:Z: height", length=2),
        like(spread, "VIEW:CLOUD:X", "Familiar latents along their main axis", length=MAX_CLOUD_POINTS),
        like(spread, "VIEW:CLOUD:Y", "Familiar latents off their main axis", length=MAX_CLOUD_POINTS),
        like(spread, "VIEW:POINT:X", "LATENT along the main axis", length=2),
        like(spread, "VIEW:POINT:Y", "LATENT off the main axis", length=2),
        *twin_pvs(config),
        *adaptation_pvs(),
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
