"""What `beamwarden fit` reads: a table, a recording or a run log, each as rows."""

import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.controller.runlog.reader import read_run_log
from beamwarden.controller.runlog.records import RunLog
from beamwarden.models.arrays import CHANNELS, RMS_PER_ENVELOPE, Array, Indices
from beamwarden.models.estimation.rows import Rows
from beamwarden.models.sensors import Sensors
from beamwarden.models.sensors.kind import ABSURD
from beamwarden.models.sensors.profile import Profile
from beamwarden.models.sensors.size import SizeMonitors
from beamwarden.models.store.recording import load_recording
from beamwarden.models.store.table import read_table

MOST_ROWS = 600  # of a table
MOST_FRAMES = 3000  # the newest: a machine changes
MOST_SETTINGS = 30  # of those frames
SAME_SETTING = 3e-4  # of the largest gradient: the noise of a readback
READINGS_FOR_A_SOURCE = 12  # with so many, a frame shows its own source
LONGEST_LAG = 8  # frames
RAMP_FRAMES = 2  # after a write, in which a supply may still be on its way


def read_rows(path: Path, config: Config) -> Rows:
    """The file's content says which kind it is. Raises `InputError`."""
    if path.is_dir() or _start_of(path).startswith(b"SQLite format 3"):
        return _of_run_log(path, config)
    if path.suffix.lower() == ".npz" or _holds_arrays(path):
        return _of_recording(path, config)
    return _of_table(path, config)


def _start_of(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(16)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _holds_arrays(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def _of_table(path: Path, config: Config) -> Rows:
    sensors = _size_monitors(config)
    table = read_table(path, config.line)
    labels = [f"line {line}" for line in table.lines]
    rows = Rows.of(sensors, labels, table.settings, _envelopes(sensors, table.sizes))
    if table.unused:
        rows = rows.noting(f"Not used, as the fit takes only supplies and sizes: {', '.join(table.unused)}.")
    if table.at_reference:
        rows = rows.noting(f"Without a column, and so at the reference: {', '.join(table.at_reference)}.")

    if unset := [labels[i] for i in np.flatnonzero(np.isnan(table.settings).any(axis=1))]:
        rows = rows.noting(f"Not used, for want of a supply's setting: {', '.join(unset):.200}.")
    rows = _complete(path, rows)
    if len(rows.labels) > MOST_ROWS:
        _, setting = np.unique(rows.settings, axis=0, return_inverse=True)
        groups = np.split(np.argsort(setting, kind="stable"), np.cumsum(np.bincount(setting))[:-1])
        firsts = rows.only(np.array([group[0] for group in groups]))
        kept = [groups[i] for i in firsts.varied(MOST_ROWS)]
        rows = rows.merged(kept).noting(f"Rows of one setting are merged: {len(kept)} of {len(groups)} used.")
    return rows


def _of_recording(path: Path, config: Config) -> Rows:
    recording = load_recording(path, config)
    count = len(recording.measured)
    if recording.readbacks is None:
        settings = np.tile(config.line.references, (count, 1))
        rows = _of_frames(path, config, settings, recording.measured)
        return rows.noting("The recording has no readbacks, so every supply is taken to be at its reference.")
    return _of_frames(path, config, recording.readbacks, recording.measured)


def _of_run_log(path: Path, config: Config) -> Rows:
    log = read_run_log(path)
    line = config.line
    has_sizes = bool(np.isfinite(log.timeline.sizes).any())
    pairs = [("supplies", log.names, line.names)] + [
        ("monitors", log.monitors, line.monitor_names)
    ] * has_sizes
    for kind, logged, names in pairs:
        if list(map(str.lower, logged)) != list(map(str.lower, names)):
            raise InputError(f"{path}: its {kind} are {', '.join(logged):.200}, which are not the config's")

    settings = _settings_before_each_frame(log)
    lag = config.machine.lag
    if has_sizes:
        frames = np.arange(len(settings))
        measured = log.timeline.sizes
        lag = _likeliest_lag(settings, measured) if lag is None else lag
    else:
        snapshots = [one for one in log.snapshots if one.time in log.timeline.time]
        if not snapshots or len(log.z) != line.points:
            raise InputError(
                f"{path}: holds no sizes, and no profile of this line; a run log keeps profiles only "
                "around switches and losses, so use `beamwarden record`"
            )
        frames = np.array([np.flatnonzero(log.timeline.time == one.time)[0] for one in snapshots])
        measured = np.array([one.profile for one in snapshots])

    # The daemon writes only once the readbacks show its last write.
    earlier = settings[np.maximum(np.arange(len(settings)) - RAMP_FRAMES, 0)]
    is_settled = log.timeline.wrote | (settings == earlier).all(axis=1)
    settings[~is_settled] = np.nan
    rows = _of_frames(path, config, settings[np.maximum(frames - (lag or 0), 0)], measured)
    return rows.noting("A run log has no readbacks: the settings are those that the daemon wrote or noted.")


def _settings_before_each_frame(log: RunLog) -> Array:
    """From the daemon's writes, and the setpoints that each event shows. NaN where they are unknown."""
    timeline = log.timeline
    events = [one for one in log.events if one.setpoints is not None]
    times = np.array([-np.inf, *timeline.time[timeline.wrote], *(one.time for one in events)])
    known = np.array([np.full(len(log.names), np.nan), *timeline.writes, *(one.setpoints for one in events)])
    order = np.argsort(times, kind="stable")
    known = known[order]

    # Where an event shows other setpoints than the last, someone else has written, at an unknown time.
    is_event = order > len(timeline.writes)
    tolerance = SAME_SETTING * np.abs(np.nan_to_num(known)).max()
    known[:-1][is_event[1:] & (np.abs(np.diff(known, axis=0)) > tolerance).any(axis=1)] = np.nan
    settings: Array = known[np.searchsorted(times[order], timeline.time) - 1]
    return settings


def _likeliest_lag(settings: Array, sizes: Array) -> int:
    """That with which the changes of the settings explain most of the changes of the sizes."""
    moves = np.nan_to_num(np.diff(settings[-MOST_FRAMES:], axis=0))
    with np.errstate(all="ignore"):
        changes = np.diff(np.log(sizes[-MOST_FRAMES:].reshape(len(moves) + 1, -1)), axis=0)
    changes = np.nan_to_num(changes, posinf=0, neginf=0)[LONGEST_LAG:].clip(-1, 1)
    if len(changes) < 2 * settings.shape[1]:
        return 0

    def misfit(lag: int) -> float:
        causes = moves[LONGEST_LAG - lag : len(moves) - lag]
        return float(np.square(changes - causes @ np.linalg.lstsq(causes, changes)[0]).sum())

    return min(range(LONGEST_LAG + 1), key=misfit)


def _of_frames(path: Path, config: Config, settings: Array, measured: Array) -> Rows:
    """A row for each of the newest stretches in which a setting was held."""
    newest = np.flatnonzero(np.isfinite(settings).all(axis=1))[-MOST_FRAMES:]
    if measured.shape[1] == CHANNELS:
        profile = Profile(config)
        sensors = Sensors([profile])
        readings = np.array([profile.read(measured[i]) for i in newest], float).reshape(-1, len(sensors))
    else:
        sensors = _size_monitors(config)
        readings = _envelopes(sensors, measured[newest].astype(float))
    rows = _complete(path, Rows.of(sensors, [f"frame {i + 1}" for i in newest], settings[newest], readings))

    stretches = _stretches(rows.settings)
    is_rich = np.median(np.isfinite(rows.readings).sum(axis=1)) >= READINGS_FOR_A_SOURCE
    stretches = stretches[-(MOST_SETTINGS if is_rich else MOST_ROWS) :]
    note = f"Used the newest {sum(map(len, stretches))} of {len(measured)} frames, merged by their settings."
    rows = rows.merged(stretches).noting(note)
    if is_rich and len(stretches) > 1:
        rows = rows._replace(beams=np.arange(len(stretches)))
        return rows.noting("The source may vary from one setting to the next. This is the newest beam.")
    return rows


def _stretches(settings: Array) -> list[Indices]:
    tolerance = SAME_SETTING * np.abs(settings).max()
    starts = [0]
    for i, setting in enumerate(settings):
        if np.abs(setting - settings[starts[-1]]).max() > tolerance:
            starts.append(i)
    return [np.arange(start, end) for start, end in pairwise([*starts, len(settings)])]


def _size_monitors(config: Config) -> Sensors:
    if not config.line.monitors:
        raise InputError("the config's line has no monitors; list them in line.monitors")
    return Sensors([SizeMonitors(config)])


def _envelopes(sensors: Sensors, sizes: Array) -> Array:
    """No size is taken for a missing beam here: the config's beam, which would tell, is only a guess."""
    envelopes: Array = sizes[:, sensors.channel, sensors.monitor].clip(-ABSURD, ABSURD) / RMS_PER_ENVELOPE
    return envelopes


def _complete(path: Path, rows: Rows) -> Rows:
    """The rows that have a whole setting, and a reading."""
    kept = np.flatnonzero(np.isfinite(rows.settings).all(axis=1) & np.isfinite(rows.readings).any(axis=1))
    if not len(kept):
        raise InputError(f"{path}: too few rows: none has both a setting and a reading")
    return rows.only(kept)
