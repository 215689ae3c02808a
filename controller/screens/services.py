"""What to archive and what to alarm on, in the forms that those services import."""

from xml.etree.ElementTree import Element

from beamwarden.config.pvs import ON_CHANGE, PV, controller_pvs, machine_pvs
from beamwarden.config.schema import Config

from .layout import uses_simulator
from .markup import add, document

ALARM_DELAY = 2  # s that an alarm must last; the score flickers as it crosses its threshold
EXPECTED_CHANGE_PERIOD = 0.1  # s; the archive engine sizes a monitored PV's buffer by it


def archive_list(config: Config) -> str:
    """One name a line, as the Archiver Appliance takes them."""
    return "".join(
        f"{name}\n" for pvs in _groups(config).values() for name, pv in pvs if pv.archive is not None
    )


def archive_engine_file(config: Config) -> str:
    """For the `-import` of Phoebus's archive engine."""
    root = Element("engineconfig")
    for title, pvs in _groups(config).items():
        group = add(root, "group", {"name": title})
        for name, pv in pvs:
            if pv.archive == ON_CHANGE:
                add(group, "channel", {"name": name, "period": EXPECTED_CHANGE_PERIOD, "monitor": None})
            elif pv.archive:
                add(group, "channel", {"name": name, "period": pv.archive, "scan": None})
    return document(root)


def alarm_file(config: Config) -> str:
    """For the `-import` of Phoebus's alarm server, which also alarms when one of these disconnects."""
    root = Element("config", name="beamwarden")
    for title, pvs in _groups(config).items():
        component = add(root, "component", name=title)
        for name, pv in pvs:
            if pv.alarm:
                entry = {"description": pv.description, "enabled": True, "latching": pv.alarm.latching}
                entry |= {"annunciating": False, "delay": 0 if pv.alarm.latching else ALARM_DELAY}
                entry |= {"guidance": {"title": "What to do", "details": pv.alarm.guidance}}
                add(component, "pv", entry, name=name)
    return document(root)


def _groups(config: Config) -> dict[str, list[tuple[str, PV]]]:
    groups = {"Controller": [(config.controller.prefix + pv.name, pv) for pv in controller_pvs(config)]}
    if uses_simulator(config):
        groups["Simulator"] = [(config.simulator.prefix + pv.name, pv) for pv in machine_pvs(config)]
    return groups
