"""The demo's last words, and its picture."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from beamwarden.config import Config, Scenario
from beamwarden.controller.runlog import read_run_log

from .outcome import Outcome, play_untuned, read_tuned
from .picture import draw_picture
from .watch import MAGNET, SCENARIO, Watch


def sum_up(config: Config, scenario: Scenario, watch: Watch, out: Path, *, seed: int) -> None:
    tally = watch.tally
    envelope = watch.farthest
    assert envelope is not None

    if tally.frames == scenario.frames:
        counted = f"all {tally.frames} frames"
    else:
        cause = "SIM:SCENARIO was put" if watch.was_replaced else "the play was cut short"
        counted = f"only the first {tally.frames} of {scenario.frames} frames, as {cause}"
    print(f"\nSummary of {SCENARIO}, from the noise-free beam in {counted}:\n", flush=True)

    tuned = read_tuned(read_run_log(out / "state"), watch.stamps)
    untuned = play_untuned(config, scenario, tally.frames, seed=seed, shown=envelope.frame)
    outcome = Outcome(tally, envelope, tuned, untuned)
    print("\n".join(_lines(outcome)))

    draw_picture(config.line, outcome, out / "demo.png")
    state, report = (shlex.quote(str(out / name)) for name in ("state", "report"))
    print(f"\nPicture: {out / 'demo.png'}\nFor a logbook page: beamwarden report {state} --out {report}")


def _lines(outcome: Outcome) -> Iterator[str]:
    tally = outcome.tally
    tuned = outcome.tuned
    untuned = outcome.untuned

    yield f"  {'':14}{'mean reward':>12}{'loss frames':>13}"
    yield f"  {'beamwarden':14}{tally.mean_reward:12.3f}{tally.loss_frames:13}"
    yield f"  {'doing nothing':14}{untuned.reward.mean():12.3f}{int(untuned.loss.sum()):13}\n"
    yield (
        f"  The daemon saw {len(tuned.frame)} of these frames: "
        f"{(tuned.beta == 1).sum()} under RL and {(tuned.beta == 0).sum()} under ES."
    )
    yield f"  It moved the magnets in {len(tuned.moves)} of them, and left them alone in the others."
    for frame, reason in tuned.switches:
        yield f"  frame {frame:4}, {MAGNET} at {untuned.displacement[frame]:+.2f} m: {reason}"
    if untuned.loss.any():
        yield f"  With nobody tuning, the beam reaches the wall at frame {untuned.loss.argmax()}."
