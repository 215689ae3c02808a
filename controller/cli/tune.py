"""`beamwarden tune`: find a reference tune on the nominal model. It touches no machine."""

import argparse

from beamwarden.config.editing import supply_nodes, write_references
from beamwarden.config.errors import InputError, RunError
from beamwarden.config.reader import read_yaml
from beamwarden.config.schema import load_config

from .options import add_config, add_seed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_seed(parser)
    parser.add_argument("--write", action="store_true", help="put the tune into the config file")


def run(args: argparse.Namespace) -> None:
    from beamwarden.models.goal.tuning import doubts, find_tune, rate_tune
    from beamwarden.models.optics.beamline import Beamline

    if args.write and args.config is None:
        raise InputError("--write needs --config; `beamwarden init` makes a file")
    config = load_config(args.config)
    if args.write:
        supply_nodes(read_yaml(args.config))  # refuse now, not after the search

    line = config.line
    print(f"Tuning {len(line.magnets)} magnets ...", flush=True)
    present = Beamline(line).reference
    found = find_tune(config, args.seed)
    old = rate_tune(config, present)
    new = rate_tune(config, found)

    rows = [
        *zip((f"{name} (T/m)" for name in line.names), present, found, strict=True),
        ("reward", old.reward, new.reward),
        ("largest radius (mm)", old.peak * 1e3, new.peak * 1e3),
        ("mean reward, familiar sources", old.familiar_reward, new.familiar_reward),
        ("familiar starts in the wall (%)", old.familiar_losses * 100, new.familiar_losses * 100),
    ]
    print(f"{'':32}{'present':>12}{'found':>12}")
    for label, before, after in rows:
        print(f"{label:32}{before:12.4f}{after:12.4f}")

    if min(old.fill, new.fill) > 1:
        raise RunError(
            f"found no tune that keeps the beam inside the {line.pipe_radius * 1e3:g} mm pipe; "
            "check the source, max_gradient and limits.magnets, or try another --seed"
        )
    for doubt in doubts(config, found, new):
        print(f"Note: {doubt}")

    if not new.improves_on(old):
        print("The present tune stays: the search found none that is better without being worse elsewhere.")
        if config.goal.kind == "design":
            print("The goal is the design optics, which the reference meets by definition; see `goal.kind`.")
        return
    if not args.write:
        print("Nothing was written. --write puts the tune into the config file.")
        return
    write_references(args.config, found.tolist())
    print(f"Wrote the tune into {args.config}. A model trained for the old one needs training again.")
