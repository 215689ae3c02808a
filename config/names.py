"""The names of magnets, supplies and monitors, and their form inside the name of a PV."""

import re
from typing import Annotated

from pydantic import AfterValidator

MAX_NAME = 32
RESERVED = frozenset({"source", "src", "beam", "quads"})  # they would clash in scenarios and PV names


def pv_name(name: str) -> str:
    """`MQIF.28800` gives `MQIF_28800`: in EPICS a '.' starts a field, and a '$' a macro."""
    return re.sub("[^A-Za-z0-9_:-]", "_", name)


def _checked(name: str) -> str:
    if not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_.:$-]{{0,{MAX_NAME - 1}}}", name):
        raise ValueError(
            f"{name!r:.60} should be a letter and up to {MAX_NAME - 1} letters, digits or _ - . : $; "
            "the site's own name goes in `device`, and its PVs in machine.magnets"
        )
    return name


Name = Annotated[str, AfterValidator(_checked)]
