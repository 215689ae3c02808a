"""The daemon's PVs that show the twin: its fit, its suspect, the lag, the monitors and the magnets."""

from beamwarden.config.line import Monitor
from beamwarden.config.names import pv_name
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI

from .table import MAX_VIEW_POINTS, ON_CHANGE, PV, Alarm, Kind, Severity, like

FITS = ("EXPLAINS", "PUZZLED", "LOST")
GUIDES = ("NONE", "TWIN", "MEASUREMENTS")
HEALTHS = ("OK", "MISCALIBRATED", "SPIKING", "SWAPPED", "STUCK", "DEAD")
UNKNOWN_LAG = -1
MOST_LAG = 100  # pulses

_FIT_ALARM = Alarm(
    "The model cannot explain the measurements, so do not believe its envelope or fitted errors. "
    "In AUTO, ES goes on from the measurements alone. Have a physicist look at the line.",
    states={"LOST": Severity.MINOR},
)
_HEALTH_ALARM = Alarm(
    "Tuning goes on while enough other monitors are good. Have this one looked at.",
    states=dict.fromkeys(HEALTHS[1:], Severity.MINOR),
)
_BAD_MONITORS_ALARM = Alarm("The page 'Health' shows which. With too few good ones, HOLD.", high=1)


def twin_pvs(config: Config) -> list[PV]:
    return [*_fit_pvs(), *_magnet_pvs(config), *_monitor_pvs(config), *_plot_pvs(config)]


def monitors_read(config: Config) -> list[Monitor]:
    """None where the daemon reads a full profile."""
    return config.line.monitors if config.machine.monitors else []


def _fit_pvs() -> list[PV]:
    word = PV("", "", Kind.STRING, archive=ON_CHANGE)
    choice = PV("", "", Kind.ENUM, archive=ON_CHANGE)
    lag = PV("", "", Kind.LONG, units="pulses", limits=(UNKNOWN_LAG, MOST_LAG), archive=ON_CHANGE)
    return [
        like(word, "SUSPECT", "What best explains the measurements", initial="none"),
        PV("SUSPECT:SIZE", "Its departure in SI units; NaN for none", precision=4, archive=1),
        PV("SUSPECT:SIGMA", "Standard deviation of SUSPECT:SIZE", precision=4),
        like(word, "SUSPECT:DETAIL", "Its departure and error bar in words", archive=None, initial=""),
        like(choice, "TWIN:FIT", "Does the twin explain the measurements", choices=FITS, alarm=_FIT_ALARM),
        PV("TWIN:MISFIT", "Chi-square per reading; 1 is a good fit", precision=2, archive=1),
        PV("TWIN:NOISE", "Measured noise over configured, or NaN", precision=2, archive=10),
        PV(
            "TWIN:RESET",
            "Put 1: forget all about the machine",
            Kind.LONG,
            writable=True,
            limits=(0, 1),
            initial=0,
        ),
        like(choice, "GUIDE", "What steers ES", choices=GUIDES, initial=0),
        like(lag, "LAG", "Lag of the measurements; -1: unknown", initial=UNKNOWN_LAG),
        like(lag, "LAG:SET", "Set the lag; -1 measures it anew", writable=True, initial=UNKNOWN_LAG),
    ]


def _magnet_pvs(config: Config) -> list[PV]:
    field = PV("", "", units="%", precision=2)
    shift = PV("", "", units="mm", precision=1)
    models = [
        like(field, "FIT:FIELD", "fitted field error", archive=10),
        like(field, "FIT:FIELD:SIGMA", "error bar of FIT:FIELD"),
        like(shift, "FIT:DZ", "fitted shift downstream", archive=10),
        like(shift, "FIT:DZ:SIGMA", "error bar of FIT:DZ"),
    ]
    return [_of(name, model) for model in models for name in config.line.magnet_names]


def _monitor_pvs(config: Config) -> list[PV]:
    monitors = monitors_read(config)
    if not monitors:
        return []

    health = PV("HEALTH", "health", Kind.ENUM, choices=HEALTHS, alarm=_HEALTH_ALARM, archive=ON_CHANGE)
    rms = PV("", "", units="mm", limits=(0, config.line.pipe_radius / MILLI / 2), archive=1)
    return [
        PV(
            "MONITORS:BAD",
            "Monitors that are not OK",
            Kind.LONG,
            alarm=_BAD_MONITORS_ALARM,
            archive=ON_CHANGE,
        ),
        *(_of(monitor.name, health) for monitor in monitors),
        *(
            _of(monitor.name, like(rms, f"{plane.upper()}RMS", f"rms size in {plane} as seen"))
            for monitor in monitors
            for plane in monitor.planes
        ),
    ]


def _plot_pvs(config: Config) -> list[PV]:
    line = config.line
    view = min(line.points, MAX_VIEW_POINTS)
    across = PV("", "", units="mm", precision=2, limits=(0, line.pipe_radius / MILLI))
    along = PV("", "", units="m", precision=2, limits=(0, line.length))
    pvs = [
        like(across, "VIEW:PIPE:Y", "Vertical half-width of the pipe", length=view),
        like(along, "VIEW:BAND:Z", "Outline of the twin's band: position", length=2 * view),
        like(across, "VIEW:BAND:X", "Outline of the twin's 95 % band in X", length=2 * view),
        like(across, "VIEW:BAND:Y", "Outline of the twin's 95 % band in Y", length=2 * view),
    ]
    if monitors := monitors_read(config):
        count = max(len(monitors), 2)  # displays plot arrays, not scalars
        pvs += [
            like(along, "VIEW:MEASURED:Z", "Position of each monitor", length=count),
            like(across, "VIEW:MEASURED:X", "Twice each rms size in x; NaN for none", length=count),
            like(across, "VIEW:MEASURED:Y", "Twice each rms size in y; NaN for none", length=count),
        ]
    return pvs


def _of(element: str, model: PV) -> PV:
    description = f"{element} {model.description}"[:39]
    return like(model, f"{pv_name(element)}:{model.name}", description, magnet=element)
