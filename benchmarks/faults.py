"""Faults drawn at random, from ten monitors on the imperfect machine: python benchmarks/faults.py"""

import numpy as np
from loops import arguments, line_config, play, run_all, scenario, step

# isort: split
from conditions import free_travel

LARGEST_GAIN_ERROR = 0.3
FRAMES = 900
START, FULL, FADING, GONE = 100, 400, 550, 850
SUDDEN_EVERY = 4  # draws
COSTLY = 0.1  # of reward, that the full fault takes from doing nothing


def draw_fault(line, seed):
    """The magnet's position in the line, the scenario's target, and its healthy and faulty value."""
    rng = np.random.default_rng([seed, 1])
    index = int(rng.integers(len(line.magnets)))
    magnet = line.magnets[index]
    if rng.random() < 0.5:
        return index, f"{magnet.name}_dz", 0, rng.uniform(*free_travel(line, magnet))
    return index, f"{magnet.name}_gain", 1, 1 + rng.uniform(-LARGEST_GAIN_ERROR, LARGEST_GAIN_ERROR)


def try_fault(seed):
    config = line_config(adaptation="auto")
    index, target, healthy, faulty = draw_fault(config.line, seed)
    ramp = [[START, healthy], [FULL, faulty], [FADING, faulty], [GONE, healthy]]
    points = ramp if seed % SUDDEN_EVERY else step(healthy, faulty, START, FADING)
    scene = scenario(FRAMES, **{target: points})
    hybrid, hold = (play(config, scene, controller, seed) for controller in ("hybrid", "hold"))
    suspect = [found for frame, found in hybrid.suspects if frame < FADING][-1:]
    neighbours = config.line.names[max(0, index - 1) : index + 2]
    return {
        "label": f"seed {seed}, {target} {faulty:.3f}{'' if seed % SUDDEN_EVERY else ' at once'}",
        "hybrid": hybrid.reward.mean(),
        "hold": hold.reward.mean(),
        "at the end": hybrid.reward[-30:].mean() - hold.reward[-30:].mean(),
        "losses": hybrid.loss.sum(),
        "hold losses": hold.loss.sum(),
        "is costly": hold.reward[0] - hold.reward[FADING - 1] >= COSTLY,
        "is named": bool(suspect) and suspect[0].element in neighbours,
        "suspect": suspect[0].text if suspect else "none",
        "fault": hybrid.fault,
    }


def main():
    args = arguments(__doc__, seed=8000, seeds=200).parse_args()
    rows = []
    for row in run_all(try_fault, [(args.seed + i,) for i in range(args.seeds)], args.workers):
        rows.append(row)
        is_poor = row["hybrid"] < max(0.93, row["hold"]) or row["losses"] > 10 or row["fault"]
        if is_poor or (row["is costly"] and not row["is named"]):
            print(
                f"  {row['label']}: {row['hybrid']:.3f} against {row['hold']:.3f}, "
                f"{row['losses']:.0f} loss frames, suspect {row['suspect']}; {row['fault'] or 'no FAULT'}",
                flush=True,
            )
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    margins = column["hybrid"] - column["hold"]
    print(f"{len(rows)} faults: hybrid {column['hybrid'].mean():.3f}, hold {column['hold'].mean():.3f}")
    print(f"least margin: {margins.min():+.3f} in the mean, {column['at the end'].min():+.3f} at the end")
    print(f"loss frames: {column['losses'].sum():.0f}, against {column['hold losses'].sum():.0f} under hold")
    print(f"named, if costly: {column['is named'][column['is costly']].sum()} of {column['is costly'].sum()}")


if __name__ == "__main__":
    main()
