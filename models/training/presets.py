"""The sizes and settings of each way to train."""

from dataclasses import dataclass, replace
from typing import Literal

Reference = Literal["standard", "fitted"]  # N(0, I), or the training set's mean and covariance


@dataclass(frozen=True)
class FitPlan:
    """The fit of the actor to the solver, before DDPG."""

    profiles: int  # on which the estimate of the source is fitted
    sources: int
    hidden: int  # units of the actor's one hidden layer
    steps: int


@dataclass(frozen=True)
class DdpgPlan:
    actor: tuple[int, ...]  # hidden layers; a fitted actor brings its own
    critic: tuple[int, ...]
    updates: int
    warm_up: int  # random steps before the first update
    critic_head_start: float  # share of the updates in which the actor stays as it is
    buffer: int
    batch: int
    discount: float
    actor_rate: float
    critic_rate: float
    noise: float  # standard deviation of exploration, in actions of -1 to 1
    bins: int = 50  # over which an actor that is not fitted averages the profile
    soft_update: float = 0.005


@dataclass(frozen=True)
class Schedule:
    updates: int
    batch: int
    rate: float  # of Adam; it falls to zero along half a cosine


@dataclass(frozen=True)
class DenseVaePlan:
    latent: int | None  # None: enough for every supply and the source
    hidden: tuple[int, ...]  # layers of the encoder, and of the decoder
    kl_weight: float
    schedule: Schedule
    reference: Reference


@dataclass(frozen=True)
class PaperVaePlan:
    latent: int
    kl_weight: float
    core: Schedule
    whole: Schedule
    reference: Reference


@dataclass(frozen=True)
class Preset:
    name: str
    fit: FitPlan | None  # None: DDPG starts from random weights
    ddpg: DdpgPlan
    vaes: dict[str, DenseVaePlan | PaperVaePlan]
    gates: dict[str, str]  # the VAE of each supervisor rule
    split: tuple[int, int, int]  # profiles to train on, to set thresholds on, and to test on
    episodes: int = 200  # on which the policy's quality is measured

    def with_gate(self, latent: int | None, reference: Reference | None) -> "Preset":
        """With another latent size or reference for the default gate. The paper's rule keeps its own VAE."""
        old = self.vaes[self.gates["hybrid"]]
        new = replace(old, latent=latent) if latent else old
        new = replace(new, reference=reference or old.reference)
        if new == old:
            return self
        return replace(self, vaes=self.vaes | {"gate": new}, gates=self.gates | {"hybrid": "gate"})

    def stages(self) -> list[str]:
        """In the order in which training reports them."""
        names = ["actor fit", "policy"] if self.fit else ["policy"]
        for name, plan in self.vaes.items():
            names += [f"{name} core", name] if isinstance(plan, PaperVaePlan) else [name]
        return [*names, "thresholds"]


_FIT = FitPlan(profiles=16_000, sources=1200, hidden=56, steps=20)
_DDPG = DdpgPlan(
    actor=(),
    critic=(64, 64),
    updates=1000,
    warm_up=0,
    critic_head_start=0.75,
    buffer=1000,
    batch=128,
    discount=0.0,
    actor_rate=1e-6,
    critic_rate=1e-3,
    noise=0.05,
)
_GATE = DenseVaePlan(
    latent=None, hidden=(96,), kl_weight=1e-6, schedule=Schedule(3000, 128, 2e-3), reference="fitted"
)
_SMALL = DenseVaePlan(
    latent=3, hidden=(96, 96), kl_weight=1e-3, schedule=Schedule(4000, 128, 5e-3), reference="standard"
)
_CONVOLUTIONAL = PaperVaePlan(
    latent=3,
    kl_weight=1e-3,
    core=Schedule(updates=12_000, batch=128, rate=4e-3),
    whole=Schedule(updates=85_000, batch=8, rate=2e-5),  # one epoch
    reference="standard",
)

DEFAULT = Preset(
    name="default",
    fit=_FIT,
    ddpg=_DDPG,
    vaes={"gate": _GATE, "latent3": _SMALL, "latent2": replace(_SMALL, latent=2)},
    gates={"hybrid": "gate", "paper": "latent3"},
    split=(30_000, 40_000, 20_000),
)
SMOKE = replace(
    DEFAULT,
    name="smoke",
    fit=FitPlan(profiles=2000, sources=100, hidden=12, steps=4),
    ddpg=replace(_DDPG, updates=40),
    vaes={
        name: replace(plan, schedule=replace(plan.schedule, updates=100))
        for name, plan in {"gate": _GATE, "latent3": _SMALL, "latent2": replace(_SMALL, latent=2)}.items()
    },
    split=(2000, 2000, 1000),
    episodes=40,
)
PAPER = Preset(
    name="paper",
    fit=None,
    ddpg=DdpgPlan(
        actor=(400, 300),
        critic=(400, 300),  # Lillicrap et al.; the paper gives neither these nor the number of updates
        updates=1_000_000,
        warm_up=1000,
        critic_head_start=0.0,
        buffer=1_000_000,
        batch=128,
        discount=0.99,
        actor_rate=1e-5,
        critic_rate=1e-4,
        noise=0.1,
    ),
    vaes={"latent3": _CONVOLUTIONAL, "latent2": replace(_CONVOLUTIONAL, latent=2)},
    gates={"hybrid": "latent3", "paper": "latent3"},
    split=(680_000, 10_000, 10_000),
)


@dataclass(frozen=True)
class AdaptationPlan:
    fit: FitPlan
    gate: DenseVaePlan
    split: tuple[int, int, int]  # as in `Preset`
    episodes: int


ADAPTATION = AdaptationPlan(
    fit=FitPlan(profiles=5000, sources=450, hidden=36, steps=12),
    gate=replace(_GATE, schedule=Schedule(400, 128, 2e-3)),
    split=(8000, 12_000, 2000),
    episodes=200,
)
PRESETS = {preset.name: preset for preset in (DEFAULT, PAPER, SMOKE)}
