"""`beamwarden recalibrate`."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from beamwarden.config import load_config

from .options import add_config, add_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recordings", type=Path, nargs="+", metavar="FILE", help="from 'beamwarden record'")
    add_config(parser)
    add_model(parser)
    parser.add_argument(
        "--false-alarm-rate",
        type=float,
        metavar="P",
        help="share of these profiles to flag (default: the config's training.false_alarm_rate)",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="a new model folder")


def run(args: argparse.Namespace) -> None:
    from beamwarden.controller.offline.replay import gate_profiles
    from beamwarden.models.arrays import Array
    from beamwarden.models.store.folder import load_model
    from beamwarden.models.store.recording import load_recording
    from beamwarden.models.training.recalibration import recalibrate

    config = load_config(args.config)
    model = load_model(args.model or config.controller.model, config)
    rate = config.training.false_alarm_rate if args.false_alarm_rate is None else args.false_alarm_rate

    def profiles() -> Iterator[Array]:
        for path in args.recordings:
            recording = load_recording(path, config)
            if recording.readbacks is None:
                print(f"{path} has no readbacks to fit the twin with; a new recording gives truer thresholds")
            yield from gate_profiles(path, recording, config)

    manifest = recalibrate(model, profiles(), rate, args.out)
    for rule, new in manifest.gates.items():
        old = model.manifest.gates[rule]
        print(f"{rule} rule, from {new.calibration_profiles} profiles:")
        print(f"  tau {old.tau:.4g} -> {new.tau:.4g}")
        if new.residual_limit:
            print(f"  residual limit {old.residual_limit:.4g} -> {new.residual_limit:.4g}")
    for warning in manifest.warnings:
        print(f"WARNING: {warning}")
    print(f"Wrote {args.out}")
