"""The display that stays open in the control room. It fits a screen of 1280 by 800."""

from collections.abc import Iterator, Sequence

from beamwarden.config.pvs import MODES
from beamwarden.config.pvs.twin import monitors_read
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.optics.beamline import Beamline

from .layout import MARGIN, Field, caption, field_row, uses_simulator
from .widgets import (
    FAINT_INK,
    INK,
    Axis,
    Box,
    Choice,
    Command,
    Curve,
    Display,
    Label,
    Link,
    Plot,
    Readout,
    StaleSign,
    StripChart,
    Widget,
)

WIDTH = 1200
BLUE = "#1764ab"
PALE_BLUE = "#5f97d0"
TEAL = "#12907a"
PALE_TEAL = "#4fae9c"
GREY = "#9aa0a8"
VIOLET = "#5b3fa8"
MOST_HEADROOM = 2.5  # times the design beam's size; a pipe beyond that is left out of the plot
RESTORE_QUESTION = "Ramp every magnet back to the chosen restore point?"
_STATE_KEY = (
    "IDLE: you are in control",
    "RL: a trained network tunes",
    "ES: a search tunes an unfamiliar beam",
    "HOLD: waiting for good data",
    "FAULT: stopped until acknowledged",
)


def overview(config: Config) -> Display:
    bw = config.controller.prefix
    widgets = [
        *_title_row(config),
        *_status(bw),
        *_controls(bw),
        *_twin_row(config),
        *_motion_row(bw),
        *_envelopes(config),
        *_history(bw),
        *_counters(bw),
    ]
    return Display("overview", "beamwarden overview", widgets)


def _title_row(config: Config) -> Iterator[Widget]:
    links = {
        "Magnets": "magnets",
        "Health": "health",
        "Restore points": "restore",
        "Adaptation": "adaptation",
    }
    if uses_simulator(config):
        links["Simulator"] = "simulator"

    left = MARGIN + WIDTH + 6 - 116 * len(links)
    yield Label(Box(MARGIN, 8, left - 2 * MARGIN, 28), f"beamwarden: {config.line.name}", 18, bold=True)
    for i, (text, page) in enumerate(links.items()):
        yield Link(Box(left + 116 * i, 8, 110, 28), text, page)


def _status(bw: str) -> Iterator[Widget]:
    yield caption(MARGIN, 40, 220, "State (who is in control)")
    yield Readout(Box(MARGIN, 58, 220, 80), bw + "STATE", 36, bold=True, align="centre")
    for x, width, title, name, size in (
        (244, 116, "Reward (1 is best)", "REWARD", 20),
        (362, 60, "±", "REWARD:SIGMA", 14),
        (430, 156, "Score (under 1: familiar)", "SCORE", 20),
        (594, 116, "Widest envelope", "PEAK", 17),
        (718, 70, "Beam loss", "LOSS", 17),
        (796, 416, "Suspect", "SUSPECT", 17),
    ):
        yield caption(x, 40, width, title)
        yield Readout(Box(x, 58, width, 36), bw + name, size, bold=True, align="centre")
    yield Readout(Box(244, 98, 968, 40), bw + "MESSAGE", 15, align="left", is_text=True)


def _controls(bw: str) -> Iterator[Widget]:
    yield Command(Box(MARGIN, 146, 220, 34), "Take over (stop writing)", bw + "MODE", MODES.index("MONITOR"))
    yield Label(Box(244, 146, 46, 34), "Mode", colour=FAINT_INK)
    yield Choice(Box(290, 146, 400, 34), bw + "MODE")
    yield Command(Box(708, 146, 144, 34), "Acknowledge fault", bw + "ACK", 1)
    yield Command(Box(860, 146, 150, 34), "Restore setpoints...", bw + "RESTORE", 1, RESTORE_QUESTION)
    yield Readout(Box(1014, 146, 198, 34), bw + "RESTORE:TIME", align="centre")
    yield caption(MARGIN, 181, WIDTH, "        ".join(_STATE_KEY))


def _twin_row(config: Config) -> Iterator[Widget]:
    fields = [
        Field("Twin (the fitted model)", "TWIN:FIT", 150),
        Field("ES is steered by", "GUIDE", 140),
        Field("Bad monitors", "MONITORS:BAD", 100),
        Field("Network in use", "ADAPT:MODEL", 160),
        Field("Learning a new one", "ADAPT:STAGE", 140),
        Field("Progress", "ADAPT:PROGRESS", 80),
    ]
    shown = [field for field in fields if field.name != "MONITORS:BAD" or monitors_read(config)]
    bw = config.controller.prefix
    yield from field_row(MARGIN, 202, bw, shown)
    yield from field_row(1014, 202, bw, [Field("Suspect's size", "SUSPECT:DETAIL", 198)])


def _motion_row(bw: str) -> Iterator[Widget]:
    yield Label(Box(MARGIN, 250, 150, 24), "Motion of the magnets", 12, colour=FAINT_INK)
    yield Readout(Box(170, 250, 140, 24), bw + "MOTION", bold=True, align="centre")
    yield Readout(Box(318, 250, 894, 24), bw + "MOTION:REASON", align="left", is_text=True)


def _envelopes(config: Config) -> Iterator[Widget]:
    line = config.line
    view = config.controller.prefix + "VIEW:"
    pipes = [Curve("pipe", view + "PIPE", INK, view + "Z", dashed=True)]
    if any(aperture.x != aperture.y for aperture in line.apertures):
        pipes = [
            Curve("pipe in x", view + "PIPE", BLUE, view + "Z", width=1, dashed=True),
            Curve("pipe in y", view + "PIPE:Y", TEAL, view + "Z", width=1, dashed=True),
        ]
    points = [
        Curve("X measured", view + "MEASURED:X", BLUE, view + "MEASURED:Z", dots=10),
        Curve("Y measured", view + "MEASURED:Y", TEAL, view + "MEASURED:Z", dots=10),
    ]
    curves = [
        Curve("95 % band of X", view + "BAND:X", PALE_BLUE, view + "BAND:Z", width=1),
        Curve("of Y", view + "BAND:Y", PALE_TEAL, view + "BAND:Z", width=1),
        Curve("X", view + "X", BLUE, view + "Z", width=1),
        Curve("Y", view + "Y", TEAL, view + "Z", width=1),
        *(points if monitors_read(config) else []),
        *pipes,
        Curve("magnets", view + "MAGNETS", FAINT_INK, view + "MAGNETS:Z", width=1),
        Curve("suspect", view + "MARK", VIOLET, view + "MARK:Z", dashed=True),
    ]

    top = min(1.15 * line.pipe_radius, MOST_HEADROOM * float(Beamline(line).solve()[:2].max()))
    along = Axis("z (m)", (0, line.length))
    across = Axis("radius (mm)", (0, round(top / MILLI, 3)))
    yield from _titled(Box(MARGIN, 278, WIDTH, 20), "Envelopes", [*curves[2:4], *curves[:2], *curves[4:]])
    yield Plot(Box(MARGIN, 298, WIDTH, 222), along, across, curves)
    yield StaleSign(Box(462, 360, 300, 44), config.controller.prefix + "PEAK")


def _history(bw: str) -> Iterator[Widget]:
    score = [Curve("score", bw + "SCORE", BLUE), Curve("threshold", bw + "SCORE.HIGH", INK, dashed=True)]
    reward = [Curve("reward", bw + "REWARD", BLUE), Curve("beta: 1 RL, 0 ES", bw + "BETA", GREY, width=1)]
    latent = [
        Curve("familiar", bw + "VIEW:CLOUD:Y", GREY, bw + "VIEW:CLOUD:X", dots=3),
        Curve("now", bw + "VIEW:POINT:Y", BLUE, bw + "VIEW:POINT:X", dots=14),
    ]
    boxes = [Box(MARGIN + 404 * i, 546, 392, 170) for i in range(3)]
    titles = {"Score": score, "Reward": reward, "Latent space": latent}
    for box, (title, curves) in zip(boxes, titles.items(), strict=True):
        yield from _titled(box._replace(y=526, height=20), title, curves)

    yield StripChart(boxes[0], Axis("score", (0.01, 150), log=True), score)
    yield StripChart(boxes[1], Axis("reward", (-0.03, 1.03)), reward)
    yield Plot(boxes[2], Axis("along the main axis (σ)"), Axis("off that axis (σ)"), latent)
    for box in boxes:
        yield StaleSign(Box(box.x + 110, box.y + 50, 210, 44), bw + "SCORE")


def _counters(bw: str) -> Iterator[Widget]:
    counters = {
        "Heartbeat": "HEARTBEAT",
        "Writes": "STEPS",
        "Missed": "MISSED",
        "Frame to write": "CYCLE_MS",
        "Run log": "LOG",
    }
    for i, (title, name) in enumerate(counters.items()):
        x = MARGIN + 240 * i
        yield Label(Box(x, 724, 106, 24), title, align="right", colour=FAINT_INK)
        yield Readout(Box(x + 114, 724, 126, 24), bw + name)


def _titled(box: Box, title: str, curves: Sequence[Curve]) -> Iterator[Widget]:
    """A title, and a legend beside it: the plots' own legends cover their data."""
    yield Label(box._replace(width=110), title, bold=True)
    x = box.x + 110
    for curve in curves:
        text = f"{'○' if curve.dots else '- -' if curve.dashed else '—'} {curve.name}"
        width = 7 * len(text) + 22
        colour = FAINT_INK if curve.colour == GREY else curve.colour
        yield Label(box._replace(x=x, width=width), text, colour=colour)
        x += width
