"""`beamwarden check`."""

import argparse
import asyncio

from beamwarden.config import load_config
from beamwarden.config.errors import InputError, RunError

from .options import add_config, add_model, add_timeout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_model(parser)
    add_timeout(parser, default=3)


def run(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    from beamwarden.controller.link.observe import survey
    from beamwarden.ioc.server import Server
    from beamwarden.models.store.folder import load_model

    print(f"config: {config.line.name}, {len(config.line.magnets)} magnets")
    in_files = []
    try:
        model = load_model(args.model or config.controller.model, config)
        print(f"model: {model.path}")
        if hindered := model.hindered_magnets(config):
            print(f"limits hinder the policy at {', '.join(hindered)}: expect more ES, or train with them")
    except InputError as error:
        in_files.append(str(error))
    try:
        Server([], prefix=config.controller.prefix, port=0, access=config.controller.access)  # opens nothing
    except InputError as error:
        in_files.append(f"controller: {error}")
    on_machine, remarks = asyncio.run(survey(config, args.timeout))
    for remark in remarks:
        print(remark)
    if problems := in_files + on_machine:
        heading = f"{len(problems)} problem{'s' * (len(problems) > 1)}; nothing was written"
        raise (InputError if in_files else RunError)("\n  ".join([heading, *problems]))
    print("no problems; nothing was written")
