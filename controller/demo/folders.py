"""Where the demo writes, also when the user's folders are read-only."""

import os
import tempfile
from pathlib import Path

from beamwarden.controller.outputs import make_folder

USUAL_FOLDER = Path("beamwarden-demo")
_HOME_FOLDERS = {"XDG_CACHE_HOME": "~/.cache", "XDG_CONFIG_HOME": "~/.config"}


def output_folder(asked: Path | None) -> Path:
    """A folder that the user names is never swapped for another."""
    if asked is None and not _is_writable(USUAL_FOLDER):
        temporary = Path(tempfile.mkdtemp(prefix=f"{USUAL_FOLDER}-"))
        print(f"Cannot write to {USUAL_FOLDER.absolute()}, so the results go to {temporary}")
        return temporary

    folder = asked or USUAL_FOLDER
    make_folder(folder)
    return folder


def keep_caches_writable(out: Path) -> None:
    """Otherwise each of the demo's processes would compile the solver anew, and Matplotlib would warn."""
    for variable, usual in _HOME_FOLDERS.items():
        if not _is_writable(Path(os.environ.get(variable) or os.path.expanduser(usual))):  # noqa: PTH111
            os.environ[variable] = str((out / "cache").absolute())


def _is_writable(folder: Path) -> bool:
    """Or can be made."""
    folder = folder.absolute()
    nearest = next(one for one in (folder, *folder.parents) if os.access(one, os.F_OK))
    return os.access(nearest, os.W_OK)
