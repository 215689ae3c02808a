"""`beamwarden screens`."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from beamwarden.config import InputError, load_config
from beamwarden.config.errors import RunError

from .options import add_config

_LOOPBACK_PAIR = "127.0.0.1:5064 127.0.0.1:5066"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="where the files go; needed without --open")
    parser.add_argument("--open", action="store_true", help="open the overview in PyDM")
    parser.add_argument(
        "--addresses",
        nargs="+",
        metavar="HOST:PORT",
        help=f"where the displays search for PVs (default: EPICS_CA_ADDR_LIST, or {_LOOPBACK_PAIR})",
    )
    parser.add_argument("--force", action="store_true", help="replace files that differ")


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.screens import files

    if not (args.out or args.open):
        raise InputError("give --out DIR, --open, or both")
    config = load_config(args.config)
    listed = " ".join(args.addresses or ()) or os.environ.get("EPICS_CA_ADDR_LIST", "")
    addresses = listed.replace(",", " ").split() or _LOOPBACK_PAIR.split()
    if bad := [address for address in addresses if not re.fullmatch(r"[\w.-]+(:\d{1,5})?", address)]:
        raise InputError(f"expected an address of the form HOST or HOST:PORT, got {bad[0]!r}")
    with tempfile.TemporaryDirectory(prefix="beamwarden-screens-") as scratch:
        out = args.out or Path(scratch)
        names = files.write_screens(config, out, addresses, force=args.force)
        if args.out:
            print(f"wrote to {out}: {' '.join(names)}", flush=True)
        if args.open:
            files.require_pydm()
            variables = {
                "EPICS_CA_AUTO_ADDR_LIST": "NO",
                **os.environ,
                "EPICS_CA_ADDR_LIST": " ".join(addresses),
            }
            launch = f"from {files.PYDM_MODULE} import main; main()"  # with -m, it warns of a double import
            command = [sys.executable, "-P", "-c", launch, *files.pydm_arguments(out)]
            if status := subprocess.call(command, env=files.pydm_environment(variables)):
                raise RunError(f"PyDM ended with status {status}")
