"""The simulated plant as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.goal.judge import Judge
from beamwarden.models.simulation.plant import Plant

from .regime import EPISODE_FRAMES, action_span

OBSERVATION_LIMIT = 1e3  # m and rad


class BeamlineEnv(gymnasium.Env[Array, Array]):
    """Episodes of five frames in the familiar regime.

    An observation is the measured profile, (4, points) in metres and radians. An action is one number from
    -1 to 1 per supply, which spans the reference ± `training.action_range`, within the config's windows
    and locks. The supplies settle before each observation, as they do for the daemon. The reward is the
    goal's, of the noise-free profile.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._judge = Judge(config)
        self._lowest, self._highest = np.transpose(config.line.ranges)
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
        rng = self.np_random
        familiar = self._config.familiar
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
        plant.write(np.clip(setpoints, self._lowest, self._highest))
        plant.readbacks = plant.setpoints
        pulse = plant.pulse()
        observation = np.clip(pulse.profile.astype(np.float32), -OBSERVATION_LIMIT, OBSERVATION_LIMIT)
        return observation, self._judge(pulse.true_profile).reward
