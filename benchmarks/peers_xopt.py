"""Xopt's optimisers as tuners of the simulated line. Each sees one number a frame, from the noisy profile."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from xopt import VOCS
from xopt.generators.bayesian import UpperConfidenceBoundGenerator
from xopt.generators.bayesian.models.standard import StandardModelConstructor
from xopt.generators.bayesian.turbo import OptimizeTurboController
from xopt.generators.sequential import ExtremumSeekingGenerator, NelderMeadGenerator
from xopt.numerical_optimizer import LBFGSOptimizer

from beamwarden.models.control.cost import CostFunction
from beamwarden.models.goal.paper import summarise


@dataclass(frozen=True, kw_only=True)
class Peer:
    """What a user would set for any of the optimisers."""

    objective: str = "cost"  # that of our ES; or "penalty", the logarithm of the reward's own
    reach: float = 3.0  # T/m from the reference tune to each bound

    def tuner(self, config, plant, *, reference_first=False):
        """A function from a pulse to the next setpoints."""
        cost, names, reference = CostFunction(config), config.line.names, plant.beamline.reference
        bounds = {name: [g - self.reach, g + self.reach] for name, g in zip(names, reference, strict=True)}
        start = reference if reference_first else plant.setpoints
        generator = self.generator(VOCS(variables=bounds, objectives={"f": "MINIMIZE"}), start)

        def advise(pulse):
            if reference_first and pulse.count == 1:
                return reference
            summary = summarise(pulse.profile, config.line.pipe_radius)
            if self.objective == "cost":
                value = cost(pulse.profile, summary, plant.setpoints).value
            else:
                value = math.log(summary.penalty(config.reward))
            generator.ingest([dict(zip(names, plant.setpoints, strict=True)) | {"f": value}])
            (candidate,) = generator.generate(1)
            return [candidate[name] for name in names]

        return advise


@dataclass(frozen=True, kw_only=True)
class ExtremumSeeking(Peer):
    k: float
    dither: float  # T/m

    def generator(self, vocs, _start):
        return ExtremumSeekingGenerator(vocs=vocs, k=self.k, oscillation_size=self.dither / self.reach)


@dataclass(frozen=True, kw_only=True)
class NelderMead(Peer):
    edge: float  # T/m, of the first simplex
    adaptive: bool = False

    def generator(self, vocs, start):
        corners = np.vstack([start, start + self.edge * np.eye(len(start))])
        generator = NelderMeadGenerator(
            vocs=vocs,
            adaptive=self.adaptive,
            initial_point=dict(zip(vocs.variable_names, start, strict=True)),
            initial_simplex=dict(zip(vocs.variable_names, corners.T.tolist(), strict=True)),
        )
        generator.generate(1)  # it asks for the start first, which need not be measured twice
        return generator


class _FixedNoise(StandardModelConstructor):
    noise: float

    def get_likelihood(self, *_):
        likelihood = GaussianLikelihood()
        likelihood.noise = self.noise
        return likelihood


@dataclass(frozen=True, kw_only=True)
class Bayesian(Peer):
    """Upper confidence bound in a trust region. The kernel is tuned beforehand, not fitted in the run."""

    beta: float
    region: float  # T/m, the side of the first trust region
    lengthscale: float  # T/m
    noise: float  # as a share of the variance of the values seen

    def generator(self, vocs, start):
        torch.manual_seed(0)
        kernel = RBFKernel(ard_num_dims=len(start))
        kernel.lengthscale = self.lengthscale / (2 * self.reach)
        region = OptimizeTurboController(
            vocs=vocs,
            length=self.region / (2 * self.reach),
            failure_tolerance=100,  # a region that shrinks sooner did worse
            center_x=dict(zip(vocs.variable_names, start, strict=True)),
            restrict_model_data=False,
        )
        return UpperConfidenceBoundGenerator(
            vocs=vocs,
            beta=self.beta,
            turbo_controller=region,
            gp_constructor=_FixedNoise(noise=self.noise, covar_modules={"f": kernel}, train_model=False),
            # No time limit, so that the counts do not depend on the computer's load.
            numerical_optimizer=LBFGSOptimizer(n_restarts=2, max_iter=25, max_time=None),
        )
