"""Search for a reference tune: the best reward that keeps the whole familiar regime off the wall."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.optics.beamline import Beamline

from .paper import summarise

NOMINAL_FILL = 0.7  # of the pipe radius; a wider nominal beam is penalised
FAMILIAR_FILL = 0.85  # likewise for any beam of the familiar regime
DECIMALS = 4  # of a gradient in T/m, as written to a config

_USUAL_LOSSES = 0.1  # share of familiar starts in the wall; the LANSCE line has 0.06
_USUAL_SPREAD = 0.1  # of the rms gradient, for familiar.setpoint; the LANSCE line has 0.035
_STARTS = 8
_SEARCH_DRAWS = 24
_RATING_DRAWS = 1000
_STRETCHES = 8  # in which a beam that blows up is threaded through the line
_PULL = 0.02  # towards the old reference, per 1/m of focusing; settles magnets that hardly matter
_END_WEIGHT = 10  # the reward takes magnitudes at the end; a heavy square drives them to zero likewise


class Rating(NamedTuple):
    reward: float  # of the nominal beam
    peak: float  # m, of the nominal beam
    familiar_reward: float  # mean over the familiar sources, without retuning
    familiar_losses: float  # share of familiar sources and starting setpoints that reach the wall


def rate_tune(config: Config, gradients: Array, seed: int = 0) -> Rating:
    beamline, pipe = Beamline(config.line), config.line.pipe_radius
    rng = np.random.default_rng([seed, 1])  # not the draws that the search has seen
    sources = draw_source(beamline.source, config.familiar, rng, _RATING_DRAWS)
    starts = draw_setpoints(gradients, config.familiar, rng, _RATING_DRAWS)
    nominal = summarise(beamline.solve(gradients), pipe)
    rewards = [summarise(beamline.solve(gradients, source), pipe).reward(config.reward) for source in sources]
    losses = [summarise(beamline.solve(*case), pipe).is_loss for case in zip(starts, sources, strict=True)]
    return Rating(
        nominal.reward(config.reward), nominal.peak, float(np.mean(rewards)), float(np.mean(losses))
    )


def doubts(config: Config, gradients: Array, rating: Rating) -> list[str]:
    """Signs that settings outside `line` were made for another machine, which would spoil training."""
    found, typical = [], float(np.sqrt(np.mean(gradients**2)))
    if config.familiar.setpoint > _USUAL_SPREAD * typical:
        found.append(
            f"familiar.setpoint, {config.familiar.setpoint:g} T/m, is large beside gradients of "
            f"{typical:.2g} T/m. Scale it down, and training.action_range, `limits` and "
            "safety.readback_tolerance with it, then tune again."
        )
    if rating.familiar_losses > _USUAL_LOSSES:
        found.append(
            f"{rating.familiar_losses:.0%} of familiar starts reach the wall. "
            "Narrow `familiar` to what this machine really does, then tune again."
        )
    return found


def find_tune(config: Config, seed: int = 0) -> Array:
    """The best gradients found from the present reference and from random starts.

    Locked magnets keep their reference. `limits.window` moves with the reference, so it is no bound here.
    """
    rng = np.random.default_rng(seed)
    search = _Search(config, rng)
    if not search.free.any():
        return search.reference
    starts = [search.reference, *(search.threaded_start(rng) for _ in range(_STARTS))]
    best = min((search.fit(search.errors, start, 40) for start in starts), key=search.cost)
    return search.rounded(search.fit(search.errors, best, 200))


class _Search:
    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        line, own = config.line, config.magnet_limits()
        points = min(line.points, max(300, 12 * len(line.magnets)))
        self._beamline = Beamline(line.model_copy(update={"points": points}))
        self._weights, self._pipe = config.reward, line.pipe_radius
        self.reference = self._beamline.reference
        self._focus = abs(self._beamline.focus_per_gradient) * np.array([m.length for m in line.magnets])
        self._entrances = np.array([magnet.entrance for magnet in line.magnets])

        supply = line.max_gradient
        low = np.array([-supply if m.low is None else max(m.low, -supply) for m in own])
        high = np.array([supply if m.high is None else min(m.high, supply) for m in own])
        room = np.minimum(config.training.action_range, (high - low) / 4)  # for the policy to work in
        self._low, self._high = low + room, high - room
        self.free = np.logical_not(config.locks())

        self._sources = draw_source(self._beamline.source, config.familiar, rng, _SEARCH_DRAWS)
        self._offsets = self.free * draw_setpoints(0 * self.reference, config.familiar, rng, _SEARCH_DRAWS)

    def errors(self, gradients: Array) -> Array:
        """Terms whose squares add up to a smooth stand-in for the penalty, with the wall added."""
        profile = self._beamline.solve(gradients)
        summary = summarise(profile, self._pipe)
        draws = zip(gradients + self._offsets, self._sources, strict=True)
        widest = np.max([self._beamline.solve(*draw)[:2] for draw in draws], axis=0)
        per_point = profile.shape[1] ** -0.5
        return np.concatenate(
            [
                per_point * self._weights.smoothness**0.5 * profile[2:].ravel(),
                _END_WEIGHT * np.arcsinh(summary.end_errors(self._weights)),
                [_END_WEIGHT * np.arcsinh(self._weights.envelope * summary.oversize)],
                per_point * 20 * self._excess(profile[:2], NOMINAL_FILL),
                per_point * 20 * self._excess(widest, FAMILIAR_FILL),
                _PULL * self._focus * (gradients - self.reference),
            ]
        )

    def cost(self, gradients: Array) -> float:
        return float(np.sum(self.errors(gradients) ** 2))

    def threaded_start(self, rng: np.random.Generator) -> Array:
        """Random weak gradients, refitted over ever more of the line so that the beam never blows up."""
        z = self._beamline.z
        weak = rng.normal(0, len(self._focus) / z[-1] / 4, len(self._focus)) / self._focus
        gradients = np.where(self.free, np.clip(weak, self._low, self._high), self.reference)
        for end in np.linspace(0, z[-1], _STRETCHES + 1)[1:]:
            gradients = self.fit(partial(self._size_errors, end), gradients, 10, before=end)
        return gradients

    def fit(
        self, errors: Callable[[Array], Array], start: Array, steps: int, before: float = np.inf
    ) -> Array:
        free, gradients = self.free & (self._entrances < before), start.copy()
        if not free.any():
            return gradients

        def free_errors(values: Array) -> Array:
            gradients[free] = values
            return errors(gradients)

        bounds = self._low[free], self._high[free]
        first, scale = np.clip(start[free], *bounds), 1 / self._focus[free]
        gradients[free] = least_squares(
            free_errors, first, bounds=bounds, x_scale=scale, max_nfev=steps, ftol=1e-4
        ).x
        return gradients

    def rounded(self, gradients: Array) -> Array:
        return np.where(self.free, np.clip(gradients.round(DECIMALS), self._low, self._high), self.reference)

    def _size_errors(self, end: float, gradients: Array) -> Array:
        sizes = self._beamline.solve(gradients)[:2, self._beamline.z <= end].ravel()
        return np.append(np.log(sizes / (0.4 * self._pipe)), 10 * _PULL * self._focus * gradients)

    def _excess(self, sizes: Array, fill: float) -> Array:
        excess: Array = np.log(np.maximum(sizes / (fill * self._pipe), 1)).ravel()
        return excess
