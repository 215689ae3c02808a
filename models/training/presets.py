"""The sizes and settings of each way to train."""

from dataclasses import dataclass, replace
from typing import Literal

Reference = Literal["standard", "fitted"]  # N(0, I), or the training set's mean and covariance


@dataclass(frozen=True)
class PolicyPlan:
    bins: int | None  # before the projection on the source; None: the raw profile
    actor: tuple[int, ...]  # hidden layers
    critic: tuple[int, ...]
    environments: int  # steps taken for each update
    updates: int
    warm_up: int  # random steps before the first update
    buffer: int
    batch: int
    discount: float
    actor_rate: float
    critic_rate: float
    noise: float  # standard deviation of exploration, in actions of -1 to 1
    anneal: bool  # let the rates and the noise fall as training proceeds
    jump_margin: float  # reward charged per pipe radius by which a jump of the source could come too close
    soft_update: float = 0.005


@dataclass(frozen=True)
class VaePlan:
    bins: int | None  # None: the paper's convolutional network on every sample
    latent: int
    kl_weight: float
    updates: int
    batch: int
    rate: float
    reference: Reference


@dataclass(frozen=True)
class Preset:
    name: str
    policy: PolicyPlan
    vaes: dict[str, VaePlan]
    gates: dict[str, str]  # the VAE of each supervisor rule
    split: tuple[int, int, int]  # profiles to train on, to set thresholds on, and to test on
    rollouts: bool  # whether those profiles include the policy's own work
    episodes: int = 200  # on which the policy's quality is measured

    def with_gate(self, latent: int | None, reference: Reference | None) -> "Preset":
        """With another latent size or reference for the default gate. The paper's rule keeps its own VAE."""
        old = self.vaes[self.gates["hybrid"]]
        new = replace(old, latent=latent or old.latent, reference=reference or old.reference)
        if new == old:
            return self
        return replace(self, vaes=self.vaes | {"gate": new}, gates=self.gates | {"hybrid": "gate"})


_POLICY = PolicyPlan(
    bins=125,
    actor=(64, 64),
    critic=(256, 256),
    environments=4,
    updates=40_000,
    warm_up=2000,
    buffer=60_000,
    batch=128,
    discount=0.0,
    actor_rate=3e-4,
    critic_rate=1e-3,
    noise=0.15,
    anneal=True,
    jump_margin=0.3,
)
_SMALL_VAE = VaePlan(
    bins=125, latent=3, kl_weight=1e-3, updates=6000, batch=128, rate=2e-3, reference="standard"
)
_GATE_VAE = replace(_SMALL_VAE, latent=32, kl_weight=1e-6, updates=10_000, reference="fitted")
_PAPER_VAE = replace(_SMALL_VAE, bins=None, updates=850_000, batch=8, rate=3e-4)  # ten epochs

DEFAULT = Preset(
    name="default",
    policy=_POLICY,
    vaes={"gate": _GATE_VAE, "latent3": _SMALL_VAE, "latent2": replace(_SMALL_VAE, latent=2)},
    gates={"hybrid": "gate", "paper": "latent3"},
    split=(120_000, 60_000, 20_000),
    rollouts=True,
)
SMOKE = replace(
    DEFAULT,
    name="smoke",
    policy=replace(_POLICY, critic=(64, 64), updates=300, warm_up=800, buffer=4000, batch=128),
    vaes={name: replace(plan, bins=50, updates=100, batch=64) for name, plan in DEFAULT.vaes.items()},
    split=(2000, 2000, 1000),
    episodes=40,
)
PAPER = Preset(
    name="paper",
    policy=PolicyPlan(
        bins=None,
        actor=(400, 300),
        critic=(400, 300),  # Lillicrap et al.; the paper gives neither these nor the number of updates
        environments=1,
        updates=1_000_000,
        warm_up=1000,
        buffer=1_000_000,
        batch=128,
        discount=0.99,
        actor_rate=1e-5,
        critic_rate=1e-4,
        noise=0.1,
        anneal=False,
        jump_margin=0.0,
    ),
    vaes={"latent3": _PAPER_VAE, "latent2": replace(_PAPER_VAE, latent=2)},
    gates={"hybrid": "latent3", "paper": "latent3"},
    split=(680_000, 10_000, 10_000),
    rollouts=False,
)
PRESETS = {preset.name: preset for preset in (DEFAULT, PAPER, SMOKE)}
