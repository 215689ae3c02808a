"""The displays, laid out once for PyDM and Phoebus alike.

Red, yellow and magenta are left to alarms.
"""

from collections.abc import Iterator, Sequence

from beamwarden.config.pvs import MODES
from beamwarden.config.scenario import SOURCE_RANGES
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI

from .widgets import (
    FAINT_INK,
    INK,
    Axis,
    Box,
    Choice,
    Command,
    Curve,
    Display,
    Entry,
    Label,
    Link,
    Plot,
    Readout,
    StaleSign,
    StripChart,
    Widget,
)

BLUE, TEAL, GREY, VIOLET = "#1764ab", "#12907a", "#9aa0a8", "#5b3fa8"
MARGIN, WIDTH = 12, 1200  # the overview fits a screen of 1280 by 800
ROW, CELL = 26, 112
_STATE_KEY = (
    "IDLE: you are in control",
    "RL: the learned policy tunes",
    "ES: a model-free search tunes an unfamiliar beam",
    "HOLD: waiting for good data",
    "FAULT: stopped until acknowledged",
)

Column = tuple[str, Sequence[str], type[Readout] | type[Entry]]  # heading, a PV for each magnet, widget


def displays(config: Config) -> list[Display]:
    supplies = _supply_columns(config)
    pages = [_overview(config), _magnets(config, link_supplies=bool(supplies))]
    if supplies:
        pages.append(_supplies(config, supplies))
    return [*pages, _simulator(config)] if uses_simulator(config) else pages


def uses_simulator(config: Config) -> bool:
    return config.machine.prefix == config.simulator.prefix


def _overview(config: Config) -> Display:
    bw = config.controller.prefix
    widgets: list[Widget] = [
        Label(Box(MARGIN, 8, 760, 28), f"beamwarden: {config.line.name}", 18, bold=True),
        Label(Box(790, 8, 80, 28), "Heartbeat", align="right", colour=FAINT_INK),
        Readout(Box(878, 10, 94, 24), bw + "HEARTBEAT"),
        Link(Box(984, 8, 110, 28), "Magnets", "magnets"),
        *[Link(Box(1102, 8, 110, 28), "Simulator", "simulator")] * uses_simulator(config),
        *_status(bw),
        *_controls(bw),
        *_envelopes(config),
        *_history(bw),
    ]
    for i, (caption, name) in enumerate(
        (("Writes", "STEPS"), ("Missed", "MISSED"), ("Frame to write", "CYCLE_MS"), ("Run log", "LOG"))
    ):
        widgets.append(Label(Box(MARGIN + 305 * i, 724, 130, 24), caption, align="right", colour=FAINT_INK))
        widgets.append(Readout(Box(MARGIN + 305 * i + 138, 724, 147, 24), bw + name))
    return Display("overview", "beamwarden overview", widgets)


def _status(bw: str) -> Iterator[Widget]:
    yield _caption(MARGIN, 42, 220, "State (who is in control)")
    yield Readout(Box(MARGIN, 60, 220, 88), bw + "STATE", 36, bold=True, align="centre")
    for x, width, caption, name in (
        (244, 130, "Reward (1 is best)", "REWARD"),
        (382, 160, "Score (under 1: familiar)", "SCORE"),
        (550, 140, "Widest envelope", "PEAK"),
        (698, 110, "Beam loss", "LOSS"),
        (816, 396, "Suspect", "SUSPECT"),
    ):
        yield _caption(x, 42, width, caption)
        yield Readout(Box(x, 60, width, 38), bw + name, 20, bold=True, align="centre")
    yield Readout(Box(244, 104, 968, 44), bw + "MESSAGE", 15, align="left", is_text=True)


def _controls(bw: str) -> Iterator[Widget]:
    yield Command(Box(MARGIN, 158, 220, 36), "Take over (stop writing)", bw + "MODE", MODES.index("MONITOR"))
    yield Label(Box(244, 158, 46, 36), "Mode", colour=FAINT_INK)
    yield Choice(Box(290, 158, 518, 36), bw + "MODE")
    yield Command(Box(868, 158, 168, 36), "Acknowledge fault", bw + "ACK", 1)
    question = "Ramp every magnet back to the setpoints found when control was last taken?"
    yield Command(Box(1044, 158, 168, 36), "Restore setpoints...", bw + "RESTORE", 1, question)
    yield _caption(MARGIN, 196, WIDTH, "        ".join(_STATE_KEY))


def _envelopes(config: Config) -> Iterator[Widget]:
    line, view = config.line, config.controller.prefix + "VIEW:"
    curves = [
        Curve("X", view + "X", BLUE, view + "Z"),
        Curve("Y", view + "Y", TEAL, view + "Z"),
        Curve("pipe", view + "PIPE", INK, view + "Z", dashed=True),
        Curve("magnets", view + "MAGNETS", FAINT_INK, view + "MAGNETS:Z", width=1),
        Curve("departs from model", view + "MARK", VIOLET, view + "MARK:Z", dashed=True),
    ]
    yield from _titled(Box(MARGIN, 220, WIDTH, 20), "Envelopes", curves)
    across = Axis("radius (mm)", (0, 1.15 * line.pipe_radius / MILLI))
    yield Plot(Box(MARGIN, 240, WIDTH, 240), Axis("z (m)", (0, line.length)), across, curves)
    yield StaleSign(Box(462, 310, 300, 44), config.controller.prefix + "PEAK")


def _history(bw: str) -> Iterator[Widget]:
    score = [Curve("score", bw + "SCORE", BLUE), Curve("threshold", bw + "SCORE.HIGH", INK, dashed=True)]
    reward = [Curve("reward", bw + "REWARD", BLUE), Curve("beta: 1 RL, 0 ES", bw + "BETA", GREY, width=1)]
    latent = [
        Curve("familiar", bw + "VIEW:CLOUD:Y", GREY, bw + "VIEW:CLOUD:X", dots=3),
        Curve("now", bw + "VIEW:POINT:Y", BLUE, bw + "VIEW:POINT:X", dots=14),
    ]
    boxes = [Box(MARGIN + 404 * i, 508, 392, 208) for i in range(3)]
    for box, title, curves in zip(
        boxes, ("Score", "Reward", "Latent space"), (score, reward, latent), strict=True
    ):
        yield from _titled(box._replace(y=488, height=20), title, curves)
    yield StripChart(boxes[0], Axis("score", (0.01, 150), log=True), score)
    yield StripChart(boxes[1], Axis("reward", (-0.03, 1.03)), reward)
    yield Plot(boxes[2], Axis("along the main axis (σ)"), Axis("off that axis (σ)"), latent)
    for box in boxes:
        yield StaleSign(Box(box.x + 110, box.y + 60, 210, 44), bw + "SCORE")


def _titled(box: Box, title: str, curves: Sequence[Curve]) -> Iterator[Widget]:
    """A title, and a legend beside it: the plots' own legends cover their data."""
    yield Label(box._replace(width=110), title, bold=True)
    x = box.x + 110
    for curve in curves:
        text = f"{'○' if curve.dots else '- -' if curve.dashed else '—'} {curve.name}"
        width = 8 * len(text) + 20
        yield Label(
            box._replace(x=x, width=width), text, colour=FAINT_INK if curve.colour == GREY else curve.colour
        )
        x += width


def _magnets(config: Config, *, link_supplies: bool) -> Display:
    bw = config.controller.prefix
    shown = {"Setpoint": "SP", "Readback": "RB", "Proposed": "PROPOSED", "Window from": "LOW", "to": "HIGH"}
    columns: list[Column] = [(title, _each(config, bw, part), Readout) for title, part in shown.items()]
    widgets: list[Widget] = [
        *_heading(f"Magnets: {config.line.name}", "As the daemon sees them.", bw),
        *[Link(Box(710, 8, 130, 28), "Set by hand", "supplies")] * link_supplies,
        *_magnet_table(config, 62, columns),
    ]
    return Display("magnets", "beamwarden magnets", widgets)


def _supply_columns(config: Config) -> list[Column]:
    """The machine's own PVs. They change with every frame, which is a load for PyDM: hence a page apart."""
    names, columns = config.line.names, list[Column]()
    setpoints, readbacks = (
        config.machine.supply_signals(role, config.line) for role in ("setpoint", "readback")
    )
    if len(setpoints) == len(names):
        columns.append(("Setpoint", [signal.pv for signal in setpoints], Entry))
    elif uses_simulator(config):
        columns.append(("Setpoint", _each(config, config.simulator.prefix, "SP"), Entry))
    if columns and len(readbacks) == len(names):
        columns.append(("Readback", [signal.pv for signal in readbacks], Readout))
    return columns


def _supplies(config: Config, columns: Sequence[Column]) -> Display:
    warning = "The machine's own PVs, in its units. Setting one takes control from the daemon."
    widgets = [
        *_heading(f"Supplies: {config.line.name}", warning, config.controller.prefix),
        *_magnet_table(config, 62, columns),
    ]
    return Display("supplies", "beamwarden supplies", widgets)


def _heading(title: str, note: str, bw: str) -> Iterator[Widget]:
    yield Label(Box(MARGIN, 8, 490, 28), title, 18, bold=True)
    yield Label(Box(510, 8, 50, 28), "State", align="right", colour=FAINT_INK)
    yield Readout(Box(568, 8, 130, 28), bw + "STATE", 16, bold=True, align="centre")
    yield _caption(MARGIN, 38, 686, note)


def _simulator(config: Config) -> Display:
    sim = config.simulator.prefix
    faults: list[Column] = [
        ("Displacement", _each(config, sim, "DZ"), Entry),
        ("Field/readback", _each(config, sim, "GAIN"), Entry),
    ]
    widgets: list[Widget] = [
        Label(Box(MARGIN, 8, 960, 28), "Simulator: faults that the controller cannot see", 18, bold=True),
        _caption(MARGIN, 40, 960, "Start a scenario; none clears every fault"),
        Choice(Box(MARGIN, 58, 1040, 34), sim + "SCENARIO"),
        *_magnet_table(config, 102, faults),
    ]
    source = zip(("X", "Y", "X'", "Y'", "Current"), SOURCE_RANGES, strict=True)
    groups: dict[str, list[tuple[str, str, type[Readout] | type[Entry]]]] = {
        "Incoming beam": [(caption, f"SRC:{key.upper()}", Entry) for caption, key in source],
        "Beam": [
            ("Permit (1 on, 0 off)", "BEAM:ON", Entry),
            ("Loss", "BEAM:LOSS", Readout),
            ("Count", "BEAM:COUNT", Readout),
        ],
        "This scenario": [
            ("Played", "SCENARIO:FRAME", Readout),
            ("With beam loss", "SCENARIO:LOSSES", Readout),
            ("Mean reward", "SCENARIO:REWARD", Readout),
        ],
    }
    x, y = 720, 102
    for title, rows in groups.items():
        widgets.append(Label(Box(x, y, 332, ROW), title, bold=True))
        for caption, name, kind in rows:
            y += ROW
            widgets += [
                Label(Box(x, y, 170, ROW - 2), caption),
                kind(Box(x + 172, y, 160, ROW - 2), sim + name),
            ]
        y += 2 * ROW
    return Display("simulator", "beamwarden simulator", widgets)


def _magnet_table(config: Config, top: int, columns: Sequence[Column]) -> Iterator[Widget]:
    names = [f"{magnet.name}  {magnet.device}".strip()[:40] for magnet in config.line.magnets]
    name_width = max(70, 9 * max(map(len, names)) + 10)
    left = MARGIN + name_width + 70
    yield Label(Box(MARGIN, top, name_width, ROW), "Magnet", bold=True)
    yield Label(Box(left - 70, top, 62, ROW), "z (m)", bold=True, align="right")
    for row, (name, magnet) in enumerate(zip(names, config.line.magnets, strict=True), start=1):
        yield Label(Box(MARGIN, top + ROW * row, name_width, ROW - 2), name)
        yield Label(Box(left - 70, top + ROW * row, 62, ROW - 2), f"{magnet.entrance:.2f}", align="right")
    for i, (heading, pvs, kind) in enumerate(columns):
        x = left + (CELL + 10) * i
        yield Label(Box(x, top, CELL + 6, ROW), heading, bold=True, align="right")
        for row, pv in enumerate(pvs, start=1):
            yield kind(Box(x, top + ROW * row, CELL + 6, ROW - 2), pv)


def _each(config: Config, prefix: str, part: str) -> list[str]:
    return [f"{prefix}{name}:{part}" for name in config.line.names]


def _caption(x: int, y: int, width: int, text: str) -> Label:
    return Label(Box(x, y, width, 18), text, 12, colour=FAINT_INK)
