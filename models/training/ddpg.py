"""Train the policy with Stable-Baselines3's DDPG."""

import math
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import DDPG
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import DummyVecEnv

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.control.policy import Features
from beamwarden.models.optics.kernel import SOURCE_SIZE

from .dataset import Cases, Sampler, centre_and_scale
from .environment import BeamlineEnv, JumpMargin, action_span
from .presets import PolicyPlan

RIDGE = 1e-6  # keeps the projection finite where there is no noise
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class TwoRateDdpg(DDPG):
    """DDPG sets both optimisers to one rate at every `train()`; the paper gives each its own."""

    rates: tuple[float, float]  # actor, critic

    def _update_learning_rate(self, optimizers: Any) -> None:
        for optimizer, rate in zip((self.actor.optimizer, self.critic.optimizer), self.rates, strict=True):
            for group in optimizer.param_groups:
                group["lr"] = rate


class CaseBuffer(ReplayBuffer):
    """Stores source and gradients in place of each raw profile, and measures it anew when it is drawn."""

    sampler: Sampler
    features: Features

    def __init__(
        self, size: int, _: gymnasium.spaces.Space[Any], actions: gymnasium.spaces.Box, **options: Any
    ):
        cases = gymnasium.spaces.Box(-np.inf, np.inf, (SOURCE_SIZE + actions.shape[0],), np.float32)
        super().__init__(size, cases, actions, **options)

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        before, after = (np.array([info[key] for info in infos]) for key in ("before", "after"))
        super().add(before, after, action, reward, done, infos)

    def _get_samples(self, batch_inds: Any, env: Any = None) -> ReplayBufferSamples:
        rows = super()._get_samples(batch_inds, env)
        return rows._replace(
            observations=self._observe(rows.observations),
            next_observations=self._observe(rows.next_observations),
        )

    def _observe(self, rows: torch.Tensor) -> torch.Tensor:
        source, gradients = np.split(rows.cpu().numpy(), [SOURCE_SIZE], axis=1)
        cases = Cases(source, gradients, np.ones_like(gradients), np.zeros_like(gradients))
        return self.to_torch(self.features(self.sampler.measure(cases, self.features.binning)), copy=False)


def fit_features(sampler: Sampler, plan: PolicyPlan) -> Features:
    """The best setting depends on the source alone, so project a binned profile on what tells of that."""
    points = sampler.config.line.points
    cases = sampler.draw(20_000 if plan.bins else 500, imperfect=0.5)
    cases.setpoints[::2] += (
        sampler.rng.uniform(-0.5, 0.5, cases.setpoints[::2].shape) * action_span(sampler.config)[1]
    )
    profiles = sampler.measure(cases, Binning(points, plan.bins or points))
    tensors = centre_and_scale(profiles)
    if plan.bins:
        flat = Features(tensors, points)(profiles).astype(np.float64)
        source = (cases.source - cases.source.mean(axis=0)) / (cases.source.std(axis=0) + 1e-12)
        ridge = RIDGE * len(flat) * np.eye(flat.shape[1])
        tensors["components"] = np.linalg.solve(flat.T @ flat + ridge, flat.T @ source).astype(np.float32)
    return Features(tensors, points)


class PolicyLearner:
    """DDPG in rounds that each start from a seed, so that a resumed run repeats an unbroken one."""

    def __init__(self, config: Config, plan: PolicyPlan, seed: int, device: str) -> None:
        self.updates, self.round_size = plan.updates, 500 if plan.bins else 20
        self._config, self._plan, self._sampler = config, plan, Sampler(config, [seed, 1])
        self._features = fit_features(self._sampler, plan)
        self.agent = TwoRateDdpg(
            "MlpPolicy",
            DummyVecEnv([self._make_environment] * plan.environments),
            buffer_size=plan.buffer,
            learning_starts=plan.warm_up,
            batch_size=plan.batch,
            tau=plan.soft_update,
            gamma=plan.discount,
            replay_buffer_class=None if plan.bins else CaseBuffer,
            policy_kwargs={
                "net_arch": {"pi": list(plan.actor), "qf": list(plan.critic)},
                "optimizer_kwargs": {"fused": True},
            },
            seed=seed,
            device=device,
        )
        self.agent.set_logger(Logger(None, []))
        assert self.agent.replay_buffer is not None
        self.buffer = self.agent.replay_buffer
        if isinstance(self.buffer, CaseBuffer):
            self.buffer.sampler, self.buffer.features = self._sampler, self._features

    def learn(self, updates: int, share_done: float, seed: int) -> float:
        """One round. Returns the critic's loss."""
        plan, agent = self._plan, self.agent
        fall = 0.5 + 0.5 * math.cos(math.pi * share_done) if plan.anneal else 1.0
        agent.rates = (plan.actor_rate * fall, plan.critic_rate * fall)
        spread = np.full(len(self._config.line.names), plan.noise * (0.25 + 0.75 * fall))
        agent.action_noise = NormalActionNoise(np.zeros_like(spread), spread)
        agent.set_random_seed(seed)
        self._sampler.rng = np.random.default_rng(seed)
        agent._last_obs = None  # so that every environment is reset, from the seed
        steps = updates * plan.environments + max(0, plan.warm_up - agent.num_timesteps)
        agent.learn(steps, reset_num_timesteps=False, log_interval=10**9)
        return float(agent.logger.name_to_value["train/critic_loss"])

    def state(self) -> dict[str, Any]:
        arrays = {name: torch.from_numpy(getattr(self.buffer, name)) for name in _BUFFER_ARRAYS}
        place = [self.agent.num_timesteps, self.buffer.pos, self.buffer.full]
        return {"networks": self.agent.get_parameters(), "buffer": arrays, "place": place}

    def load(self, state: dict[str, Any]) -> None:
        self.agent.set_parameters(state["networks"])
        for name in _BUFFER_ARRAYS:
            setattr(self.buffer, name, state["buffer"][name].numpy())
        self.agent.num_timesteps, self.buffer.pos, self.buffer.full = state["place"]

    def freeze(self) -> dict[str, Array]:
        middle, reach = action_span(self._config)
        actor = {
            f"actor.{key}": value.cpu().numpy() for key, value in self.agent.actor.mu.state_dict().items()
        }
        return {**self._features.tensors, **actor, "middle": middle, "reach": reach}

    def _make_environment(self) -> gymnasium.Env[Array, Array]:
        features, margin = self._features, self._plan.jump_margin
        shape = features(features.tensors["centre"]).shape
        return gymnasium.wrappers.TransformObservation(
            JumpMargin(self._config, margin) if margin else BeamlineEnv(self._config),
            lambda profile: features(features.binning(profile)),
            gymnasium.spaces.Box(-np.inf, np.inf, shape, np.float32),
        )
