"""Our controller beside Xopt's optimisers: python benchmarks/peers.py. Needs the `peers` extra."""

import argparse
from functools import partial

import numpy as np
import xopt
from hardware import describe_hardware
from peers_xopt import Bayesian, ExtremumSeeking, NelderMead

from beamwarden.config import load_config, load_scenario
from beamwarden.controller.core import Core, Frame, Mode
from beamwarden.controller.offline.evaluation import evaluate
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.goal.paper import reward, summarise
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model

GOAL = 0.93
STARTS = 20
BUDGET = 200  # evaluations for one start
SCENARIO_SEEDS = 5

# The best settings found on seeds 0 to 39: from the start as it is, and going to the reference tune first.
PEERS = {
    "Xopt ES": (ExtremumSeeking(k=8, dither=0.02), ExtremumSeeking(k=2, dither=0.02, objective="penalty")),
    "Xopt Nelder-Mead": (NelderMead(edge=0.14), NelderMead(edge=0.14, objective="penalty")),
    "Xopt Bayesian": (
        Bayesian(beta=2, region=0.1, lengthscale=0.08, noise=0.3),
        Bayesian(beta=0.5, region=0.1, lengthscale=0.08, noise=0.05),
    ),
}
TRACKER = ExtremumSeeking(k=8, dither=0.015)  # the best found on moving-magnet, seed 0


def our_tuner(model, config, plant):
    core = Core(config, model)
    core.set_setpoints(plant.setpoints)
    core.set_mode(Mode.AUTO)

    def advise(pulse):
        write = core.step(Frame(pulse.count, pulse.beam_on, pulse.readbacks, pulse.profile)).write
        return plant.setpoints if write is None else write

    return advise


def count_evaluations(make_tuner, config, seed):
    """Profiles up to the first one at the goal, the start's included. Infinite beyond the budget."""
    plant, rng = Plant(config, seed=seed), np.random.default_rng(seed)
    plant.source[:] = draw_source(plant.source, config.familiar, rng)
    plant.setpoints = plant.readbacks = draw_setpoints(plant.setpoints, config.familiar, rng)
    advise = make_tuner(config, plant)
    for count in range(1, BUDGET + 1):
        pulse = plant.pulse()
        if reward(pulse.true_profile, config) >= GOAL:
            return count
        plant.write(advise(pulse))
        plant.readbacks = plant.setpoints  # a peer may jump any distance; our core limits its own steps
    return np.inf


def compare_counts(config, model, first_seed):
    def median_count(label, make_tuner):
        counts = sorted(count_evaluations(make_tuner, config, first_seed + n) for n in range(STARTS))
        print(f"  {label:20}{np.median(counts):6.1f}   {' '.join(map(str, counts))}", flush=True)
        return np.median(counts)

    print(f"Evaluations to reward {GOAL}: the median, then each of {STARTS} familiar starts")
    ours = median_count("beamwarden", partial(our_tuner, model))
    free = config.model_copy(
        update={"limits": config.limits.model_copy(update={"step": config.limits.window})}
    )
    median_count("with no step limit", lambda _, plant: our_tuner(model, free, plant))
    for reference_first, title in enumerate(("From the start as it is", "Going to the reference tune first")):
        print(title)
        best = min(
            median_count(name, partial(settings[reference_first].tuner, reference_first=reference_first))
            for name, settings in PEERS.items()
        )
        print(f"  The best peer over ours: {best / ours:.1f} (target: 15)")


def track_with_xopt(config, scenario, seed):
    """The mean reward and the number of loss frames."""
    plant = Plant(config, seed=seed)
    plant.play(scenario)
    advise, beams = TRACKER.tuner(config, plant), []
    for _ in range(scenario.frames):
        pulse = plant.pulse()
        beams.append(summarise(pulse.true_profile, config.line.pipe_radius))
        plant.write(advise(pulse))
    return np.mean([beam.reward(config.reward) for beam in beams]), sum(beam.is_loss for beam in beams)


def compare_tracking(config, model, first_seed):
    scenario = load_scenario("moving-magnet", config.line)

    def track(controller, seed):
        result = evaluate(config, model, scenario, controller, seed=seed)
        return result.reward.mean(), result.loss.sum()

    print(f"moving-magnet: mean reward, and the loss frames of each of {SCENARIO_SEEDS} seeds")
    runs = {f"beamwarden {controller}": partial(track, controller) for controller in ("hybrid", "es")}
    for label, run in (runs | {"Xopt ES": partial(track_with_xopt, config, scenario)}).items():
        rewards, losses = np.transpose([run(first_seed + n) for n in range(SCENARIO_SEEDS)])
        print(f"  {label:20}{rewards.mean():6.3f}   {' '.join(f'{n:.0f}' for n in losses)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7100, help="the first of consecutive seeds")
    seed, config = parser.parse_args().seed, load_config()
    model = load_model(None, config)
    print(f"{describe_hardware()}, Xopt {xopt.__version__}")
    compare_counts(config, model, seed)
    compare_tracking(config, model, seed)


if __name__ == "__main__":
    main()
