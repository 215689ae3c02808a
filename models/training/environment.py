"""The simulated plant as a Gymnasium environment."""

from itertools import product
from typing import Any

import gymnasium
import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array, Binning
from beamwarden.models.familiar import draw_setpoints, draw_source, source_reach
from beamwarden.models.goal.paper import reward
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.optics.kernel import SOURCE_SIZE
from beamwarden.models.simulation.plant import Plant

EPISODE_FRAMES = 5
OBSERVATION_LIMIT = 1e3  # m and rad
CLEARANCE = 0.92  # share of the pipe radius that a beam may fill after the worst jump of the source


def action_span(config: Config) -> tuple[Array, Array]:
    """The setpoint that action 0 stands for, and the change per unit of action, inside each window."""
    reference = np.array(config.line.references)
    reach = config.training.action_range
    edges = np.clip([reference - reach, reference + reach], *np.transpose(config.windows()))
    low, high = np.where(config.locks(), reference, edges)
    return (low + high) / 2, (high - low) / 2


class BeamlineEnv(gymnasium.Env[Array, Array]):
    """Episodes of five frames in the familiar regime.

    An observation is the measured profile, (4, points) in metres and radians. An action is one number from
    -1 to 1 per magnet, which spans the reference ± `training.action_range`, within the config's windows
    and locks. The supplies settle before each observation, as they do for the daemon. The reward is the
    paper's, of the noise-free profile.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._middle, self._reach = action_span(config)
        shape = (CHANNELS, config.line.points)
        self.observation_space = gymnasium.spaces.Box(
            -OBSERVATION_LIMIT, OBSERVATION_LIMIT, shape, np.float32
        )
        self.action_space = gymnasium.spaces.Box(-1, 1, self._middle.shape, np.float32)
        self._plant: Plant | None = None
        self._frames = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        rng, familiar = self.np_random, self._config.familiar
        if seed is not None or self._plant is None:
            self._plant = Plant(self._config, seed=int(rng.integers(2**63)))
        plant = self._plant
        plant.source[:] = draw_source(plant.beamline.source, familiar, rng)
        self._frames = 0
        return self._observe(plant, draw_setpoints(plant.beamline.reference, familiar, rng))[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """`info` holds the source and gradients `before` and `after`, which determine both profiles."""
        if (plant := self._plant) is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        before = np.concatenate([plant.source, plant.readbacks])
        observation, earned = self._observe(plant, self._middle + self._reach * np.clip(action, -1, 1))
        self._frames += 1
        info = {"before": before, "after": np.concatenate([plant.source, plant.readbacks])}
        return observation, earned, False, self._frames >= EPISODE_FRAMES, info

    def _observe(self, plant: Plant, setpoints: Array) -> tuple[Array, float]:
        supply = self._config.line.max_gradient
        plant.write(np.clip(setpoints, -supply, supply))
        plant.readbacks = plant.setpoints
        pulse = plant.pulse()
        observation = np.clip(pulse.profile.astype(np.float32), -OBSERVATION_LIMIT, OBSERVATION_LIMIT)
        return observation, reward(pulse.true_profile, self._config)


class JumpMargin(gymnasium.Wrapper[Array, Array, Array, Array]):
    """Charges for a setting at which some other familiar beam would come near the wall.

    When the source jumps, one pulse passes the magnets as they were set for the last beam.
    """

    def __init__(self, config: Config, weight: float) -> None:
        super().__init__(BeamlineEnv(config))
        self._weight, self._beamline = weight, Beamline(config.line)
        self._binning = Binning(config.line.points, 250)
        nominal, corners = self._beamline.source, [(*signs, 1) for signs in product((-1, 1), repeat=4)]
        self._sources = nominal + source_reach(nominal, config.familiar) * np.array(corners)
        self._allowed = max(CLEARANCE, self._worst_fill(self._beamline.reference))

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, earned, terminated, truncated, info = super().step(action)
        excess = max(0.0, self._worst_fill(info["after"][SOURCE_SIZE:]) - self._allowed)
        return observation, float(earned) - self._weight * min(excess, 1.0), terminated, truncated, info

    def _worst_fill(self, gradients: Array) -> float:
        rows = np.broadcast_to(gradients, (len(self._sources), len(gradients)))
        sizes = self._beamline.solve_binned(self._binning, rows, self._sources)[:, :2]
        return float(sizes.max()) / self._beamline.line.pipe_radius
