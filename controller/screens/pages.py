"""The displays, laid out once for PyDM and Phoebus alike."""

from collections.abc import Iterator, Sequence

from beamwarden.config.pvs import MOST_RESTORE_POINTS
from beamwarden.config.pvs.twin import monitors_read
from beamwarden.config.schema import Config

from .layout import (
    MARGIN,
    Column,
    Element,
    Field,
    caption,
    each,
    field_row,
    heading,
    magnet_rows,
    right_edge,
    supply_heading,
    supply_rows,
    table,
    uses_simulator,
)
from .overview import RESTORE_QUESTION, overview
from .simulator_page import simulator_page
from .widgets import Box, Choice, Command, Display, Entry, Link, Listing, Readout, Widget

LIST_LINE = 16  # pixels


def displays(config: Config) -> list[Display]:
    supplies = _supply_columns(config)
    pages = [
        overview(config),
        _magnets(config, link_supplies=bool(supplies)),
        _health(config),
        _restore(config),
        _adaptation(config),
    ]
    if supplies:
        pages.append(_supplies(config, supplies))
    if uses_simulator(config):
        pages.append(simulator_page(config))
    return pages


def _magnets(config: Config, *, link_supplies: bool) -> Display:
    bw = config.controller.prefix
    rows = supply_rows(config)
    shown = {"Setpoint": "SP", "Readback": "RB", "Proposed": "PROPOSED", "Window from": "LOW", "to": "HIGH"}
    columns = [
        *(Column(title, each(rows, bw, part), width=108) for title, part in shown.items()),
        Column("Narrow it from", each(rows, bw, "LOW:SET"), Entry),
        Column("to", each(rows, bw, "HIGH:SET"), Entry),
        Column("Lock", each(rows, bw, "LOCK"), Choice, 140),
    ]

    note = "The daemon keeps each setpoint in its window, and leaves a locked magnet alone."
    widgets = [*heading("Magnets", note, config), *table(MARGIN, 62, supply_heading(config), rows, columns)]
    if link_supplies:
        widgets.append(Link(Box(820, 8, 130, 28), "Set by hand", "supplies"))
    return Display("magnets", "beamwarden magnets", widgets)


def _health(config: Config) -> Display:
    bw = config.controller.prefix
    note = "The twin is the model, fitted to every pulse. An error within twice its ± may be chance."
    widgets = [*heading("Health", note, config), *_fit_row(bw), *_noise_row(bw)]

    monitors = _monitor_table(config)
    rows = magnet_rows(config)
    columns = [
        Column("Field error", each(rows, bw, "FIT:FIELD"), width=90),
        Column("±", each(rows, bw, "FIT:FIELD:SIGMA"), width=76),
        Column("Shift in z", each(rows, bw, "FIT:DZ"), width=100),
        Column("±", each(rows, bw, "FIT:DZ:SIGMA"), width=86),
    ]
    left = right_edge(monitors) + 40 if monitors else MARGIN
    widgets += [*monitors, *table(left, 164, "Magnet", rows, columns)]
    return Display("health", "beamwarden health", widgets)


def _fit_row(bw: str) -> Iterator[Widget]:
    fields = [
        Field("Twin", "TWIN:FIT", 110),
        Field("Misfit (1 is good)", "TWIN:MISFIT", 120),
        Field("Suspect", "SUSPECT", 310),
        Field("Its size", "SUSPECT:DETAIL", 170),
        Field("Lag (-1: unknown)", "LAG", 130),
    ]
    readouts = field_row(MARGIN, 62, bw, fields)
    yield from readouts

    x = right_edge(readouts) + 8
    yield caption(x, 62, 100, "Set the lag")
    yield Entry(Box(x, 80, 100, 24), bw + "LAG:SET")
    yield Command(Box(x + 108, 78, 130, 28), "Measure it anew", bw + "LAG:SET", -1)


def _noise_row(bw: str) -> Iterator[Widget]:
    fields = [
        Field("Noise (1 is as configured)", "TWIN:NOISE", 238),
        Field("Gain of the move last weighed", "GAIN", 206),
        Field("±", "GAIN:SIGMA", 96),
    ]
    readouts = field_row(MARGIN, 110, bw, fields)
    yield from readouts

    question = "Make the twin forget all that it has learnt about the machine?"
    yield Command(
        Box(right_edge(readouts) + 8, 126, 170, 28), "Reset the twin...", bw + "TWIN:RESET", 1, question
    )


def _monitor_table(config: Config) -> list[Widget]:
    bw = config.controller.prefix
    monitors = monitors_read(config)
    if not monitors:
        return []

    rows = [Element(monitor.name, monitor.device, monitor.z) for monitor in monitors]
    columns = [Column("Health", each(rows, bw, "HEALTH"), width=124)]
    for plane in "xy":
        pvs = zip(each(rows, bw, f"{plane.upper()}RMS"), monitors, strict=True)
        columns.append(
            Column(f"{plane} rms", [pv if plane in one.planes else None for pv, one in pvs], width=90)
        )
    return table(MARGIN, 164, "Monitor", rows, columns)


def _restore(config: Config) -> Display:
    bw = config.controller.prefix
    note = "One is saved whenever the daemon takes control. An old one may not suit today's machine."
    widgets = [
        *heading("Restore points", note, config),
        caption(MARGIN, 62, 300, "Saved points, the newest first"),
        Listing(Box(MARGIN, 80, 300, LIST_LINE * MOST_RESTORE_POINTS + 8), bw + "RESTORE:POINTS"),
        caption(330, 62, 150, "Number to go back to"),
        Entry(Box(330, 80, 150, 28), bw + "RESTORE:CHOICE"),
        caption(488, 62, 240, "It was saved at"),
        Readout(Box(488, 80, 240, 28), bw + "RESTORE:TIME", align="centre"),
        Command(Box(736, 80, 176, 28), "Restore this point...", bw + "RESTORE", 1, RESTORE_QUESTION),
        Readout(Box(330, 116, 582, 80), bw + "MESSAGE", align="left", is_text=True),
    ]
    return Display("restore", "beamwarden restore points", widgets)


def _adaptation(config: Config) -> Display:
    bw = config.controller.prefix
    note = "When the machine has changed for good, the daemon trains a new network on the twin."
    fields = [
        Field("Network in use", "ADAPT:MODEL", 300),
        Field("Stage of the new one", "ADAPT:STAGE", 300),
        Field("Progress", "ADAPT:PROGRESS", 180),
    ]
    stages = "TRAINING, then SHADOW (it only watches), APPROVAL (if asked for) and PROBATION (it tunes)."
    question = "Go back to the original network, and switch adaptation off?"
    widgets = [
        *heading("Adaptation", note, config),
        *field_row(MARGIN, 62, bw, fields),
        caption(MARGIN, 106, 796, stages),
        Readout(Box(MARGIN, 128, 796, 56), bw + "ADAPT:MESSAGE", align="left", is_text=True),
        caption(MARGIN, 192, 400, "Take up a new network: by itself, once approved, or never"),
        Choice(Box(MARGIN, 210, 380, 34), bw + "ADAPT:MODE"),
        Command(Box(420, 210, 190, 34), "Approve the new network", bw + "ADAPT:APPROVE", 1),
        Command(Box(618, 210, 190, 34), "Back to the original...", bw + "ADAPT:REVERT", 1, question),
    ]
    return Display("adaptation", "beamwarden adaptation", widgets)


def _supply_columns(config: Config) -> list[Column]:
    """The machine's own PVs. They change with every frame, which is a load for PyDM: hence a page apart."""
    rows = supply_rows(config)
    setpoints = [signal.pv for signal in config.machine.supply_signals("setpoint", config.line)]
    readbacks = [signal.pv for signal in config.machine.supply_signals("readback", config.line)]
    if len(setpoints) != len(rows):  # one array holds them all
        if not uses_simulator(config):
            return []
        setpoints = each(rows, config.simulator.prefix, "SP")

    columns = [Column("Setpoint", setpoints, Entry)]
    if len(readbacks) == len(rows):
        columns.append(Column("Readback", readbacks))
    return columns


def _supplies(config: Config, columns: Sequence[Column]) -> Display:
    warning = "The machine's own PVs, in its units. Setting one takes control from the daemon."
    widgets = [
        *heading("Supplies", warning, config),
        *table(MARGIN, 62, supply_heading(config), supply_rows(config), columns),
    ]
    return Display("supplies", "beamwarden supplies", widgets)
