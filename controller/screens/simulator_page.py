"""The display that puts hidden faults into the simulator."""

from collections.abc import Iterator

from beamwarden.config.scenario import SOURCE_RANGES
from beamwarden.config.schema import Config

from .layout import MARGIN, ROW, Column, caption, each, magnet_rows, right_edge, supply_rows, table
from .widgets import Box, Choice, Display, Entry, Label, Readout, Widget

TOP = 102


def simulator_page(config: Config) -> Display:
    sim = config.simulator.prefix
    faults = _fault_tables(config)
    widgets: list[Widget] = [
        Label(Box(MARGIN, 8, 960, 28), "Simulator: faults that the controller cannot see", 18, bold=True),
        caption(MARGIN, 40, 960, "Start a scenario; none clears every fault"),
        Choice(Box(MARGIN, 58, 1040, 34), sim + "SCENARIO"),
        *faults,
        *_beam(max(720, right_edge(faults) + 40), sim),
    ]
    return Display("simulator", "beamwarden simulator", widgets)


def _fault_tables(config: Config) -> list[Widget]:
    """A magnet moves alone, but a gain belongs to its supply."""
    sim = config.simulator.prefix
    magnets = magnet_rows(config)
    supplies = supply_rows(config)
    shifts = Column("Displacement", each(magnets, sim, "DZ"), Entry)
    gains = Column("Field/readback", each(supplies, sim, "GAIN"), Entry)
    if magnets == supplies:
        return table(MARGIN, TOP, "Magnet", magnets, [shifts, gains])

    first = table(MARGIN, TOP, "Magnet", magnets, [shifts])
    return first + table(right_edge(first) + 40, TOP, "Supply", supplies, [gains])


def _beam(x: int, sim: str) -> Iterator[Widget]:
    source = zip(("X", "Y", "X'", "Y'", "Current"), SOURCE_RANGES, strict=True)
    groups: dict[str, list[tuple[str, str, type[Readout] | type[Entry]]]] = {
        "Incoming beam": [(title, f"SRC:{key.upper()}", Entry) for title, key in source],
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
    y = TOP
    for group, rows in groups.items():
        yield Label(Box(x, y, 332, ROW), group, bold=True)
        for title, name, kind in rows:
            y += ROW
            yield Label(Box(x, y, 170, ROW - 2), title)
            yield kind(Box(x + 172, y, 160, ROW - 2), sim + name)
        y += 2 * ROW
