"""`beamwarden recalibrate`."""

import argparse
from pathlib import Path

from beamwarden.config import load_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recordings", type=Path, nargs="+", metavar="FILE", help="from 'beamwarden record'")
    parser.add_argument("--config", type=Path, metavar="F", help="config file (default: the LANSCE line)")
    parser.add_argument("--model", type=Path, metavar="DIR", help="model folder (default: the config's)")
    parser.add_argument(
        "--false-alarm-rate",
        type=float,
        metavar="P",
        help="share of these profiles to flag (default: the config's training.false_alarm_rate)",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="a new model folder")


def run(args: argparse.Namespace) -> None:
    from beamwarden.models.folder import load_model
    from beamwarden.models.recalibration import recalibrate

    config = load_config(args.config)
    model = load_model(args.model or config.controller.model, config)
    rate = config.training.false_alarm_rate if args.false_alarm_rate is None else args.false_alarm_rate
    manifest = recalibrate(model, args.recordings, rate, args.out)
    for rule, new in manifest.gates.items():
        old = model.manifest.gates[rule]
        print(
            f"{rule} rule, from {new.calibration_profiles} profiles: tau {old.tau:.4g} -> {new.tau:.4g}",
            end="",
        )
        print(
            f", residual limit {old.residual_limit:.4g} -> {new.residual_limit:.4g}"
            if new.residual_limit
            else ""
        )
    for warning in manifest.warnings:
        print(f"WARNING: {warning}")
    print(f"Wrote {args.out}")
