"""The daemon's PVs that show the twin."""

from beamwarden.config.schema import Config

from .table import ON_CHANGE, PV, Kind


def twin_pvs(config: Config) -> list[PV]:
    return [PV("SUSPECT", "What best explains the profile", Kind.STRING, archive=ON_CHANGE, initial="none")]
