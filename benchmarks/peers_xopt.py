"""Xopt's optimisers as tuners of the simulated line. Each sees one number: the cost of our ES."""

import numpy as np
import torch
from xopt import VOCS
from xopt.generators.bayesian import UpperConfidenceBoundGenerator
from xopt.generators.sequential import ExtremumSeekingGenerator, NelderMeadGenerator

from beamwarden.models.control.cost import CostFunction
from beamwarden.models.estimation.direct import DirectView
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.goal.judge import Judge

REACH = 3.0  # T/m from the reference tune to each bound
DITHER = 0.02  # T/m
ES_GAIN = 8.0
SIMPLEX_EDGE = 0.14  # T/m


def default_es(vocs, _start):
    return ExtremumSeekingGenerator(vocs=vocs)


def gentle_es(vocs, _start):
    return ExtremumSeekingGenerator(vocs=vocs, k=ES_GAIN, oscillation_size=DITHER / REACH)


def default_simplex(vocs, start):
    return _past_the_start(NelderMeadGenerator(vocs=vocs, initial_point=_named(vocs, start)))


def small_simplex(vocs, start):
    corners = np.vstack([start, start + SIMPLEX_EDGE * np.eye(len(start))])
    generator = NelderMeadGenerator(
        vocs=vocs,
        adaptive=False,
        initial_point=_named(vocs, start),
        initial_simplex=_named(vocs, corners.T.tolist()),
    )
    return _past_the_start(generator)


def default_bayesian(vocs, _start):
    torch.manual_seed(0)
    return UpperConfidenceBoundGenerator(vocs=vocs)


def local_bayesian(vocs, _start):
    torch.manual_seed(0)
    return UpperConfidenceBoundGenerator(vocs=vocs, turbo_controller="optimize")


PEERS = {
    "es-default": default_es,
    "es-gentle": gentle_es,
    "simplex-default": default_simplex,
    "simplex-small": small_simplex,
    "bayesian-default": default_bayesian,
    "bayesian-local": local_bayesian,
}


class Tuner:
    """Walks to each point that the optimiser asks for, within the step limit, and measures it there."""

    def __init__(self, make_generator, config, plant):
        self._plant = plant
        self._step_limit = config.limits.step
        goal = Judge(config).goal
        parameters = Twin(config).parameters
        self._sensors = parameters.sensors
        self._view = DirectView(config, parameters, goal)
        self._cost = CostFunction(config, goal)

        lowest, highest = np.transpose(config.line.ranges)
        reference = plant.beamline.reference
        bounds = np.transpose([np.maximum(reference - REACH, lowest), np.minimum(reference + REACH, highest)])
        self._names = config.line.names
        variables = dict(zip(self._names, bounds.tolist(), strict=True))
        self._generator = make_generator(
            VOCS(variables=variables, objectives={"f": "MINIMIZE"}), plant.setpoints
        )
        self._target = plant.setpoints

    def step(self):
        pulse = self._plant.pulse()
        if np.allclose(pulse.readbacks, self._target, rtol=0, atol=1e-9):
            self._target = self._ask(self._measure(pulse))
        setpoints = self._plant.setpoints
        self._plant.write(np.clip(self._target, setpoints - self._step_limit, setpoints + self._step_limit))
        return pulse

    def _measure(self, pulse):
        readings = self._sensors.read({"sizes": pulse.sizes})
        self._view.note(readings, np.isfinite(readings))
        return self._cost(
            self._view.beam(pulse.sizes, self._view.newest, pulse.readbacks), pulse.readbacks
        ).value

    def _ask(self, cost):
        self._generator.ingest([dict(zip(self._names, self._target, strict=True)) | {"f": cost}])
        (candidate,) = self._generator.generate(1)
        return np.array([candidate[name] for name in self._names])


def _named(vocs, values):
    return dict(zip(vocs.variable_names, values, strict=True))


def _past_the_start(generator):
    """A simplex asks for the start first, which need not be measured twice."""
    generator.generate(1)
    return generator
