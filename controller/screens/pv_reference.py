"""The PV table as Markdown, for a site's own manual and for `docs/reference.md`."""

from collections.abc import Sequence

from beamwarden.config.pvs import PV, Kind, controller_pvs, machine_pvs
from beamwarden.config.schema import Config

from .layout import uses_simulator

_HEADER = "| PV | Type | Access | Units | Meaning | Alarm |\n|---|---|---|---|---|---|\n"


def pv_reference(config: Config) -> str:
    line = config.line
    firsts = list(dict.fromkeys([line.names[0], line.magnet_names[0], *line.monitor_names[:1]]))
    text = f"Every supply, magnet and monitor has the PVs that are listed here for {' and '.join(firsts)}.\n"
    text += "\n### The daemon's PVs\n\n" + _table(config.controller.prefix, controller_pvs(config), firsts)
    if uses_simulator(config):
        text += "\n### The simulator's PVs\n\n" + _table(config.simulator.prefix, machine_pvs(config), firsts)
    return text


def _table(prefix: str, pvs: Sequence[PV], elements: Sequence[str]) -> str:
    rows = (
        (f"`{prefix}{pv.name}`", _type(pv), _access(pv), pv.units, _meaning(pv), _alarm(pv))
        for pv in pvs
        if not pv.magnet or pv.magnet in elements
    )
    return _HEADER + "".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in rows
    )


def _type(pv: PV) -> str:
    if pv.name == "LATENT":
        return "double[latent size]"
    kind = "char" if pv.kind is Kind.TEXT else pv.kind.value
    return kind if pv.length == 1 else f"{kind}[{pv.length}]"


def _access(pv: PV) -> str:
    if not pv.writable:
        return "read"
    return f"write, {pv.limits[0]:g} to {pv.limits[1]:g}" if pv.limits else "write"


def _meaning(pv: PV) -> str:
    return pv.description + (": " + ", ".join(f"`{choice}`" for choice in pv.choices) if pv.choices else "")


def _alarm(pv: PV) -> str:
    if pv.alarm is None:
        return ""
    if pv.alarm.high is not None:
        return f"{pv.alarm.severity.name} from {pv.alarm.high:g}"
    return ", ".join(f"{severity.name} in `{state}`" for state, severity in pv.alarm.states.items())
