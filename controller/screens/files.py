"""The folder of generated files, and opening it in PyDM."""

import importlib.util
import os
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from pathlib import Path

from beamwarden.config.errors import InputError, RunError
from beamwarden.config.schema import Config
from beamwarden.controller.outputs import make_folder

from .pages import displays
from .phoebus_files import bob_file, settings_file
from .pv_reference import pv_reference
from .pydm_files import ui_file
from .services import alarm_file, archive_engine_file, archive_list

PYDM_MODULE = "pydm_launcher.main"
_DISPLAY_VARIABLES = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


def write_screens(
    config: Config, folder: Path, addresses: Sequence[str], *, force: bool = False
) -> list[str]:
    """Returns the files' names. Unless forced, it writes nothing if one exists with other content."""
    files: dict[str, str] = {}
    for display in displays(config):
        files |= {f"{display.name}.ui": ui_file(display), f"{display.name}.bob": bob_file(display)}
    files |= {"settings.ini": settings_file(addresses), "alarms.xml": alarm_file(config)}
    files |= {"archive.txt": archive_list(config), "archive.xml": archive_engine_file(config)}
    files["pvs.md"] = pv_reference(config)
    make_folder(folder)
    present = [name for name in files if (folder / name).exists()]
    other = [name for name in present if (folder / name).read_bytes() != files[name].encode()]
    if other and not force:
        raise InputError(f"{folder} has other versions of {', '.join(other)}; --force replaces them")
    for name, text in files.items():
        (folder / name).write_bytes(text.encode())
    return list(files)


def require_pydm() -> None:
    if importlib.util.find_spec("pydm") is None:
        raise RunError("PyDM is not installed; in beamwarden's source folder, run: pip install '.[screens]'")
    if sys.platform == "linux" and not any(map(os.environ.get, _DISPLAY_VARIABLES)):
        raise RunError("there is no screen to open the display on: DISPLAY is not set")


def pydm_arguments(folder: Path) -> list[str]:
    return ["--hide-nav-bar", "--hide-status-bar", "--log_level", "WARNING", str(folder / "overview.ui")]


def pydm_environment(base: Mapping[str, str]) -> dict[str, str]:
    # PyDM runs `pyside6-uic` from the PATH, which lacks an environment that was not activated.
    path = os.pathsep.join([base.get("PATH", os.defpath), sysconfig.get_path("scripts")])
    # With p4p, PyDM would start a PVAccess client, on every interface. This is its only switch for none.
    no_pva = {"PYDM_PVA_LIB": "PVAPY"} if importlib.util.find_spec("p4p") else {}
    return {**base, **no_pva, "PATH": path}
