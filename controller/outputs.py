"""The folder that a command was told to write into."""

import os
from pathlib import Path

from beamwarden.config.errors import InputError


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{folder}: cannot be used as a folder: {cause}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: no permission to write there")
