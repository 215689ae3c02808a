"""Train the policy with Stable-Baselines3's DDPG."""

from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import DDPG
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.control.mlp import Tensors
from beamwarden.models.control.policy import RELU_ACTOR, TANH_ACTOR, Features

from .dataset import Sampler, centre_and_scale
from .environment import BeamlineEnv
from .presets import DdpgPlan
from .regime import action_span

SCALING_PROFILES = 500
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class TwoRateDdpg(DDPG):
    """DDPG sets both optimisers to one rate at every `train()`; the paper gives each its own."""

    rates: tuple[float, float]  # actor, critic

    def _update_learning_rate(self, optimizers: Any) -> None:
        for optimizer, rate in zip((self.actor.optimizer, self.critic.optimizer), self.rates, strict=True):
            for group in optimizer.param_groups:
                group["lr"] = rate


class DdpgLearner:
    """It starts from the tensors of a fitted policy, or else from random weights."""

    round_size = 250

    def __init__(
        self, config: Config, plan: DdpgPlan, seed: int, device: str, fitted: Tensors | None = None
    ) -> None:
        self.updates = plan.updates
        self._config = config
        self._plan = plan
        self._prefix = TANH_ACTOR if fitted else RELU_ACTOR
        self._features = Features(fitted or _scaling(config, plan.bins, seed), config.line.points)
        hidden = [len(fitted[f"{TANH_ACTOR}.0.bias"])] if fitted else list(plan.actor)

        self.agent = TwoRateDdpg(
            "MlpPolicy",
            self._make_environment(),
            buffer_size=plan.buffer,
            learning_starts=plan.warm_up,
            batch_size=plan.batch,
            tau=plan.soft_update,
            gamma=plan.discount,
            policy_kwargs={
                "net_arch": {"pi": hidden, "qf": list(plan.critic)},
                "activation_fn": torch.nn.Tanh if fitted else torch.nn.ReLU,
                "optimizer_kwargs": {"fused": True},
            },
            seed=seed,
            device=device,
        )
        self.agent.set_logger(Logger(None, []))
        spread = np.full(len(config.line.names), plan.noise)
        self.agent.action_noise = NormalActionNoise(np.zeros_like(spread), spread)
        assert self.agent.replay_buffer is not None
        self._buffer = self.agent.replay_buffer

        if fitted:
            for actor in (self.agent.actor.mu, self.agent.actor_target.mu):
                actor.load_state_dict(
                    {key: torch.tensor(fitted[f"{self._prefix}.{key}"]) for key in actor.state_dict()}
                )

    def learn(self, updates: int, share_done: float, seed: int) -> float:
        """One round. Returns the critic's loss."""
        plan = self._plan
        agent = self.agent
        agent.rates = (plan.actor_rate if share_done >= plan.critic_head_start else 0.0, plan.critic_rate)
        agent.set_random_seed(seed)
        agent._last_obs = None  # so that the environment is reset, from the seed

        steps = updates + max(0, plan.warm_up - agent.num_timesteps)
        agent.learn(steps, reset_num_timesteps=False, log_interval=10**9)
        return float(agent.logger.name_to_value["train/critic_loss"])

    def state(self) -> dict[str, Any]:
        filled = {name: getattr(self._buffer, name)[: self._buffer.size()] for name in _BUFFER_ARRAYS}
        place = [self.agent.num_timesteps, self._buffer.pos, self._buffer.full]
        return {"networks": self.agent.get_parameters(), "place": place, **filled}

    def load(self, state: dict[str, Any]) -> None:
        self.agent.set_parameters(state["networks"])
        for name in _BUFFER_ARRAYS:
            getattr(self._buffer, name)[: len(state[name])] = state[name].numpy()
        self.agent.num_timesteps, self._buffer.pos, self._buffer.full = state["place"]

    def freeze(self) -> dict[str, Array]:
        middle, reach = action_span(self._config)
        weights = self.agent.actor.mu.state_dict()
        actor = {f"{self._prefix}.{key}": value.cpu().numpy().copy() for key, value in weights.items()}
        return {**self._features.tensors, **actor, "middle": middle, "reach": reach}

    def _make_environment(self) -> gymnasium.Env[Array, Array]:
        """On the nominal line, whatever errors the config gives its simulator."""
        exact = self._config.simulator.model_copy(update={"imperfect": False, "lag": 0})
        features = self._features
        shape = features(features.tensors["centre"]).shape
        return gymnasium.wrappers.TransformObservation(
            BeamlineEnv(self._config.model_copy(update={"simulator": exact})),
            lambda profile: features(features.binning(profile)),
            gymnasium.spaces.Box(-np.inf, np.inf, shape, np.float32),
        )


def _scaling(config: Config, bins: int, seed: int) -> Tensors:
    sampler = Sampler(config, [seed, 1])
    return centre_and_scale(
        sampler.measure(sampler.draw(SCALING_PROFILES), Binning(config.line.points, bins))
    )
