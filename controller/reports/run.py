"""One page about a run log, for the logbook."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from beamwarden.controller.runlog import Event, RunLog
from beamwarden.controller.runlog.writer import PROFILES_AROUND

from .page import Page, local_time
from .run_figures import Stay, add_changes, add_profiles, add_timeline
from .run_twin import add_twin

MAX_ROWS = 500  # of a table of events
MAX_PROFILES = 12


def write_run_report(log: RunLog, out: Path) -> Path:
    """The page's name holds the time at which the log ends, so a later report does not replace it."""
    page = Page(f"beamwarden run: {log.line}")
    moments = np.concatenate([log.timeline.time, [event.time for event in log.events]])
    if not len(moments):
        page.paragraph("This log is empty.")
        return page.write(out / "run.html")

    start = float(moments.min())
    end = float(moments.max())
    axis_end = max(end, start + 10)
    stays = list(_stays(log))
    switches = [event for event in log.events if event.kind == "switch"]
    page.table((), _overview(log, stays, start, end, len(switches)))

    page.heading("Timeline")
    add_timeline(page, log, stays, start, axis_end)

    page.heading("Switches between RL and ES")
    _add_events(page, switches)

    page.heading("Profiles around switches and losses")
    _add_profiles(page, log)

    add_twin(page, log, start, axis_end)

    page.heading("Net change per magnet")
    _add_changes(page, log)

    page.heading("Commands, states, losses and suspects")
    _add_events(page, [event for event in log.events if event.kind != "switch"])
    return page.write(out / f"run-{datetime.fromtimestamp(end):%Y%m%d-%H%M%S}.html")


def _stays(log: RunLog) -> Iterator[Stay]:
    """After a crash there is no stop event: the state then lasts until the last frame before the restart."""
    times = np.sort(log.timeline.time)
    for event, following in zip(log.events, [*log.events[1:], None], strict=False):
        if event.kind == "stop":
            continue
        until = following.time if following else np.inf
        if following is None or following.kind == "start":
            until = times[: np.searchsorted(times, until)].max(initial=event.time)
        yield event.state, event.time, max(event.time, until)


def _overview(
    log: RunLog, stays: Sequence[Stay], start: float, end: float, switches: int
) -> Iterator[tuple[str, object]]:
    timeline = log.timeline
    milliseconds = Counter[str]()
    for state, begin, until in stays:
        milliseconds[state] += round(1e3 * (until - begin))

    yield "From", local_time(start, "%Y-%m-%d %H:%M:%S %Z")
    yield "To", local_time(end, "%Y-%m-%d %H:%M:%S %Z")
    shares = (f"{state} {timedelta(seconds=round(ms / 1e3))}" for state, ms in milliseconds.most_common())
    yield "Time in each state", ", ".join(shares)
    if len(rewards := timeline.reward[np.isfinite(timeline.reward)]):
        yield "Frames scored", f"{len(rewards)}, from {local_time(timeline.time[0])}"
        yield "Measured reward", f"mean {rewards.mean():.3f}, lowest {rewards.min():.3f}"
    if len(sigmas := timeline.reward_sigma[np.isfinite(timeline.reward_sigma)]):
        yield "Its error bar", f"median {np.median(sigmas):.3f}, largest {sigmas.max():.3f}"
    yield "Frames with beam loss", int((timeline.loss == 1).sum())
    yield "Writes", int(timeline.wrote.sum())
    yield "Switches", switches


def _add_events(page: Page, events: Sequence[Event]) -> None:
    if not events:
        page.paragraph("None.")
        return
    if len(events) > MAX_ROWS:
        page.paragraph(f"The last {MAX_ROWS} of {len(events)}; 'beamwarden export' lists them all.")
    rows = (
        (
            local_time(one.time),
            "" if one.count is None else one.count,
            one.kind,
            one.mode,
            one.state,
            one.text,
        )
        for one in events[-MAX_ROWS:]
    )
    page.table(("Time", "Frame", "Event", "Mode", "State", "Message"), rows)


def _add_profiles(page: Page, log: RunLog) -> None:
    times = np.array([one.time for one in log.snapshots])
    around = []
    for event in log.events:
        if event.kind in ("switch", "loss") and (count := event.count) is not None:
            middle = int(np.searchsorted(times, event.time))
            near = log.snapshots[max(0, middle - PROFILES_AROUND - 1) : middle + PROFILES_AROUND]
            # Its own may have been dropped, and counts start again with the IOC: hence the time too.
            if len(near) > 1 and any(one.count == count and abs(event.time - one.time) < 5 for one in near):
                around.append((event, near[0], near[-1]))

    if not around:
        page.paragraph("The log holds none.")
    elif len(around) > MAX_PROFILES:
        page.paragraph(f"The last {MAX_PROFILES} of {len(around)}; 'beamwarden export' gives them all.")
    for event, before, after in around[-MAX_PROFILES:]:
        what = f"to {event.state}" if event.kind == "switch" else "loss"
        title = f"{local_time(event.time, '%H:%M:%S')}, {what}"
        caption = f"Frames {before.count} and {after.count}: {event.text}"
        add_profiles(page, log, before, after, title, caption)


def _add_changes(page: Page, log: RunLog) -> None:
    timeline = log.timeline
    known = [(event.time, event.setpoints) for event in log.events if event.setpoints is not None]
    if len(timeline.writes):
        known += [(timeline.time[timeline.wrote][i], timeline.writes[i]) for i in (0, -1)]
    if not known:
        page.paragraph("The daemon never saw the setpoints.")
        return

    known.sort(key=lambda entry: entry[0])
    first = known[0][1]
    last = known[-1][1]
    add_changes(page, log.names, last - first)
    rows = (
        (name, f"{old:+.4f}", f"{new:+.4f}", f"{new - old:+.4f}")
        for name, old, new in zip(log.names, first, last, strict=True)
    )
    page.table(("Magnet", "First (T/m)", "Last (T/m)", "Change (T/m)"), rows)
