"""A healthy machine that nothing disturbs, for about an hour at 60 Hz: python benchmarks/steady.py"""

import numpy as np
from loops import arguments, line_config, run_all

from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.goal.judge import Judge
from beamwarden.models.store.folder import load_model

SETTING_UP = 3600  # frames
STRETCH = 10_000
FRAMES_AN_HOUR = 60 * 3600


def leave_on(seed, frames):
    config = line_config(adaptation="auto")
    loop = ClosedLoop(config, load_model(None, config), seed=seed)
    judge = Judge(config)
    rewards, shown, sigmas = np.empty((3, frames))
    travel = np.zeros(len(loop.plant.setpoints))
    writes = []
    suspects = set()
    for frame in range(frames):
        before = loop.plant.setpoints
        pulse, decision = loop.step()
        travel += np.abs(loop.plant.setpoints - before)
        if decision.write is not None:
            writes.append(frame)
        rewards[frame] = judge(pulse.true_profile).reward
        shown[frame], sigmas[frame] = decision.assessment.reward, decision.assessment.reward_sigma
        suspects.add(loop.core.supervisor.perception.suspect.diagnosis.text)

    return (
        f"seed {seed}: hold {rewards[0]:.3f}, mean {rewards.mean():.4f}, "
        f"first {rewards[SETTING_UP:][:STRETCH].mean():.4f}, last {rewards[-STRETCH:].mean():.4f}; "
        f"{len(writes)} writes, {sum(frame >= SETTING_UP for frame in writes)} after the first minute; "
        f"most travel {travel.max() * FRAMES_AN_HOUR / frames:.2f} T/m an hour; "
        f"{loop.trainer.trainings} trainings; suspects {sorted(suspects)}; "
        f"within two error bars {np.mean(np.abs(shown - rewards) < 2 * sigmas):.1%}, "
        f"median error bar {np.median(sigmas):.4f}"
    )


def main():
    parser = arguments(__doc__, seed=71000, seeds=3)
    parser.add_argument("--frames", type=int, default=200_000)
    args = parser.parse_args()
    for line in run_all(leave_on, [(args.seed + i, args.frames) for i in range(args.seeds)], args.workers):
        print(line, flush=True)


if __name__ == "__main__":
    main()
