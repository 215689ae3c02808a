"""The twin's band and its false suspects, on the imperfect machine: python benchmarks/diagnosis.py"""

import numpy as np
from loops import arguments, line_config, run_all, scenario

from beamwarden.controller.offline.evaluation import ClosedLoop
from beamwarden.models.estimation.report import envelope_band
from beamwarden.models.store.folder import load_model

FRAMES = 2000
STRIDE = 10  # frames between two looks at the band
THINNING = 20  # samples
SCENES = {
    "healthy": scenario(FRAMES, jumps={"every": 100}),
    "moving magnet": scenario(FRAMES, Q06_dz=[[250, 0], [750, 1], [1000, 1], [1500, 0]]),
}


def watch(name, monitors, seed):
    """The share of samples inside the band, its mean half-width, and the share of frames with no suspect."""
    config = line_config(monitors=monitors)
    loop = ClosedLoop(config, load_model(None, config), seed=seed)
    loop.plant.play(SCENES[name])
    perception = loop.core.supervisor.perception
    inside, widths, unsuspected = [], [], 0
    for frame in range(FRAMES):
        pulse, _ = loop.step()
        unsuspected += perception.suspect.diagnosis.kind == "none"
        if frame % STRIDE == STRIDE // 2:
            envelope, band = envelope_band(perception.twin, loop.plant.beamline.z[::THINNING].copy())
            inside.append(np.abs(pulse.true_profile[:2, ::THINNING] - envelope) <= band)
            widths.append(band)
    return np.mean(inside), np.mean(widths), unsuspected / FRAMES


def main():
    args = arguments(__doc__, seed=3000, seeds=5).parse_args()
    seeds = range(args.seed, args.seed + args.seeds)
    rows = [("healthy", True), ("moving magnet", True), ("healthy", False)]
    results = run_all(watch, [(*row, seed) for row in rows for seed in seeds], args.workers)
    for name, monitors in rows:
        inside, width, unsuspected = np.array([next(results) for _ in seeds]).T
        print(
            f"{name}, from {'monitors' if monitors else 'the profile'}: {inside.mean():.1%} inside the band "
            f"({inside.min():.1%} to {inside.max():.1%}), which is {1e3 * width.mean():.2f} mm either side; "
            f"no suspect in {unsuspected.mean():.2%} of the frames",
            flush=True,
        )


if __name__ == "__main__":
    main()
