"""`beamwarden check`."""

import argparse
import asyncio
import logging
from collections.abc import Iterator

from beamwarden.config import load_config
from beamwarden.config.errors import InputError, RunError
from beamwarden.config.schema import Config
from beamwarden.controller.check.findings import Problem

from .options import add_config, add_model, add_timeout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_model(parser)
    add_timeout(parser, default=3)


def run(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    from beamwarden.controller.check.machine import check_machine
    from beamwarden.controller.check.slips import config_slips

    logging.getLogger("beamwarden").addHandler(logging.NullHandler())  # the findings say it better
    print(_summary(config))
    in_files = _sift([*_model_findings(args, config), *config_slips(config), *_monitor_findings(config)])
    on_machine = []
    try:
        in_files += _sift(list(_access_findings(config)))
    except RunError as error:
        on_machine.append(f"controller: {error}")
    on_machine += _sift(asyncio.run(check_machine(config, args.timeout)))

    if problems := in_files + on_machine:
        heading = f"{len(problems)} problem{'s' * (len(problems) > 1)}; nothing was written"
        raise (InputError if in_files else RunError)("\n  ".join([heading, *problems]))
    print("no problems; nothing was written")


def _sift(findings: list[str]) -> list[str]:
    """Print the remarks, and return the problems."""
    for finding in findings:
        if not isinstance(finding, Problem):
            print(finding)
    return [finding for finding in findings if isinstance(finding, Problem)]


def _summary(config: Config) -> str:
    line = config.line
    supplies = f" on {len(line.names)} supplies" * (len(line.names) != len(line.magnets))
    monitors = f", {len(line.monitors)} monitors" * bool(config.machine.monitors)
    return f"config: {line.name}, {len(line.magnets)} magnets{supplies}{monitors}"


def _model_findings(args: argparse.Namespace, config: Config) -> Iterator[str]:
    from beamwarden.models.store.folder import load_model

    try:
        model = load_model(args.model or config.controller.model, config)
    except InputError as error:
        yield Problem(error)
        return

    yield f"model: {model.path}"
    if hindered := model.hindered_magnets(config):
        yield f"limits hinder the policy at {', '.join(hindered)}: expect more ES, or train with them"


def _monitor_findings(config: Config) -> list[str]:
    from beamwarden.controller.check.blind_spots import blind_spots
    from beamwarden.models.nominal.coverage import monitor_advice

    if not config.machine.monitors:
        return [f"from monitors alone, there would be {advice}" for advice in monitor_advice(config)]
    return [
        *(monitor_advice(config) or [f"the {len(config.line.monitors)} monitors suffice for the goal"]),
        *blind_spots(config),
    ]


def _access_findings(config: Config) -> Iterator[str]:
    from beamwarden.ioc.server import Server, open_access_warnings

    settings = config.controller
    yield from open_access_warnings(settings.access, "controller.access")
    try:
        Server([], prefix=settings.prefix, port=0, access=settings.access)  # opens nothing
    except InputError as error:
        yield Problem(f"controller: {error}")
