"""`beamwarden train`."""

import argparse
import math
import time
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeRemainingColumn

from beamwarden.config import InputError, load_config
from beamwarden.models.training.presets import PRESETS

from .options import add_config, add_seed

MAX_LATENT = 1024
PLAIN_SECONDS = 20  # between lines of progress where there is no terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--preset", choices=list(PRESETS), default="default", help="default: %(default)s")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="a new model folder")
    add_seed(parser)
    parser.add_argument("--device", default="cpu", help="a torch device, such as cuda (default: %(default)s)")
    parser.add_argument("--latent-size", type=int, metavar="N", help="of the gate (default: the preset's)")
    parser.add_argument(
        "--latent-reference",
        choices=("standard", "fitted"),
        help="measure the gate's distance from N(0, I) or from a fitted Gaussian (default: the preset's)",
    )
    parser.add_argument(
        "--max-minutes",
        type=float,
        metavar="M",
        default=math.inf,
        help="cut the training short, to about this",
    )


def run(args: argparse.Namespace) -> None:
    if not args.max_minutes > 0:
        raise InputError("--max-minutes must be positive")
    if args.latent_size is not None and not 1 <= args.latent_size <= MAX_LATENT:
        raise InputError(f"--latent-size must be from 1 to {MAX_LATENT}")
    config = load_config(args.config)
    preset = PRESETS[args.preset].with_gate(args.latent_size, args.latent_reference)
    from beamwarden.models.training.pipeline import train

    print(
        f"Training the {preset.name} preset for {config.line.name}. After a stop, the same command resumes."
    )
    display = _ProgressBars(preset.stages())
    with display:
        options = {"seed": args.seed, "device": args.device, "seconds": 60 * args.max_minutes}
        manifest = train(config, preset, args.out, progress=display.show, **options)
    quality = manifest.quality
    print(
        f"Policy: mean reward {quality['policy_mean_reward']:.3f}, 5th percentile "
        f"{quality['policy_p5_reward']:.3f}; the constant tune scores {quality['constant_tune_reward']:.3f}."
    )
    print(f"Gate: flags {quality['hybrid_false_alarm_rate']:.3%} of fresh familiar profiles.")
    for warning in manifest.warnings:
        print(f"WARNING: {warning}")
    print(f"Wrote {args.out}")


class _ProgressBars(Progress):
    """A bar for each stage, with its time left; plain lines where the output is a file."""

    def __init__(self, stages: list[str]) -> None:
        console = Console()
        columns = (BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), "{task.fields[remark]}")
        super().__init__("{task.description}", *columns, console=console, disable=not console.is_terminal)
        self._stages: dict[str, TaskID] = {name: self.add_task(name, total=1, remark="") for name in stages}
        self._printed_at = -math.inf

    def show(self, stage: str, share: float, remark: str) -> None:
        task = self.tasks[self._stages[stage]]
        self.update(task.id, completed=share, remark=remark)
        if self.disable and (share >= 1 or time.monotonic() > self._printed_at + PLAIN_SECONDS):
            self._printed_at = time.monotonic()
            left = f", {task.time_remaining / 60:.1f} min left" if task.time_remaining else ""
            print(f"{stage} ({task.id + 1} of {len(self._stages)}): {share:.0%}{left}  {remark}", flush=True)
