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

from .judge import Judge

NOMINAL_FILL = 0.7  # of the aperture; a wider nominal beam is penalised
FAMILIAR_FILL = 0.85  # likewise for any beam of the familiar regime
DECIMALS = 4  # of a gradient in T/m, as written to a config; more where all are weak
MET = 0.99  # a reward that needs no search from other starts

_USUAL_LOSSES = 0.1  # share of familiar starts in the wall; the LANSCE line has 0.06
_USUAL_SPREAD = 0.1  # of the rms gradient, for familiar.setpoint; the LANSCE line has 0.035
_STARTS = 8
_SEARCH_DRAWS = 24
_RATING_DRAWS = 1000
_STRETCHES = 8  # in which a beam that blows up is threaded through the line
_PULL = 0.02  # towards the old reference, per 1/m of focusing; settles magnets that hardly matter
_MAGNITUDE_WEIGHT = 10  # where the goal adds magnitudes, a heavy square drives them to zero likewise
_KEEP_WEIGHT = 0.3  # on changes of size, where the goal leaves the rest of the line open
_LOSSES_SLACK = 0.005  # a share of losses that the draws cannot tell from none


class Rating(NamedTuple):
    reward: float  # of the nominal beam
    peak: float  # m, of the nominal beam
    fill: float  # the largest share of the aperture that it takes
    familiar_reward: float  # mean over the familiar sources, without retuning
    familiar_losses: float  # share of familiar sources and starting setpoints that reach the wall

    def improves_on(self, other: "Rating") -> bool:
        """A beam that clears the wall beats one that does not. Otherwise nothing may get worse."""
        if max(self.fill, other.fill) > 1:
            return self.fill <= 1
        return (
            self.reward > other.reward
            and self.familiar_reward >= other.familiar_reward
            and self.familiar_losses <= other.familiar_losses + _LOSSES_SLACK
        )


def rate_tune(config: Config, gradients: Array, seed: int = 0) -> Rating:
    beamline = Beamline(config.line)
    judge = Judge(config)
    rng = np.random.default_rng([seed, 1])  # not the draws that the search has seen
    sources = draw_source(beamline.source, config.familiar, rng, _RATING_DRAWS)
    starts = draw_setpoints(gradients, config.familiar, rng, _RATING_DRAWS)

    nominal = judge(beamline.solve(gradients))
    rewards = [judge(beamline.solve(gradients, source)).reward for source in sources]
    losses = [judge(beamline.solve(*case)).is_loss for case in zip(starts, sources, strict=True)]
    return Rating(nominal.reward, nominal.peak, nominal.fill, float(np.mean(rewards)), float(np.mean(losses)))


def doubts(config: Config, gradients: Array, rating: Rating) -> list[str]:
    """Signs of a goal out of reach, or of settings made for another machine. Both would spoil training."""
    found = []
    typical = float(np.sqrt(np.mean(gradients**2)))
    if config.familiar.setpoint > _USUAL_SPREAD * typical:
        found.append(
            f"familiar.setpoint, {config.familiar.setpoint:g} T/m, is large beside gradients of "
            f"{typical:.2g} T/m. Scale it down, and training.action_range, `limits` and "
            "safety.readback_tolerance with it, then tune again."
        )
    if config.goal.kind != "paper" and rating.reward < MET:
        found.append(
            f"this tune does not meet the goal: its reward is {rating.reward:.3g}. Either the magnets cannot "
            "make that beam, or limits.magnets, the supplies' ranges or the apertures keep them from it."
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
    if not search.free.any() or config.goal.kind == "design":  # that goal is the reference itself
        return search.reference

    tunes = [search.fit(search.errors, search.reference, 40)]
    if config.goal.kind == "paper" or search.cost(tunes[0]) > 1 / MET - 1:
        tunes += [search.fit(search.errors, search.threaded_start(rng), 40) for _ in range(_STARTS)]
    return search.rounded(search.fit(search.errors, min(tunes, key=search.cost), 200))


class _Search:
    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        line = config.line
        points = min(line.points, max(300, 12 * len(line.magnets)))
        beamline = Beamline(line.model_copy(update={"points": points}))
        self._beamline = beamline
        self._goal = Judge(config).goal
        self._aperture = beamline.aperture(beamline.z)
        self.reference = beamline.reference

        lengths = np.array([magnet.length for magnet in line.magnets])
        self._focus = abs(beamline.focus_per_gradient) * (lengths @ np.abs(beamline.wiring))
        self._entrances = np.array([min(one.entrance for one in fed) for fed in line.magnets_by_supply])

        # The paper's goal shapes the whole line. Any other keeps what it can of a beam that gets through.
        self._present = beamline.solve()[:2]
        keeps = config.goal.kind != "paper" and (self._present < self._aperture).all()
        self._keep_weight = _KEEP_WEIGHT if keeps else 0.0

        low, high = np.array(line.ranges).T
        low = np.maximum(low, [-np.inf if own.low is None else own.low for own in config.magnet_limits()])
        high = np.minimum(high, [np.inf if own.high is None else own.high for own in config.magnet_limits()])
        room = np.minimum(config.training.action_range, (high - low) / 4)  # for the policy to work in
        self._low = low + room
        self._high = high - room
        self.free = np.logical_not(config.locks())

        self._sources = draw_source(beamline.source, config.familiar, rng, _SEARCH_DRAWS)
        self._offsets = self.free * draw_setpoints(0 * self.reference, config.familiar, rng, _SEARCH_DRAWS)

    def errors(self, gradients: Array) -> Array:
        """Terms whose squares add up to a smooth stand-in for the penalty, with the wall added."""
        beamline = self._beamline
        cases = np.tile(beamline.nominal_case, (1 + _SEARCH_DRAWS, 1))
        cases[:, beamline.columns.fields] = (
            np.vstack([gradients, gradients + self._offsets]) @ beamline.wiring.T
        )
        cases[1:, beamline.columns.source] = self._sources
        sizes = beamline.sample(cases, beamline.z)[:, :2]
        missed = self._goal.errors(beamline.sample(cases[:1], self._goal.places)[0])

        per_point = len(beamline.z) ** -0.5
        terms = [
            missed.squared,
            _MAGNITUDE_WEIGHT * np.arcsinh(missed.absolute),
            per_point * 20 * self._excess(sizes[0], NOMINAL_FILL),
            per_point * 20 * self._excess(sizes[1:].max(axis=0), FAMILIAR_FILL),
            _PULL * self._focus * (gradients - self.reference),
        ]
        if self._keep_weight:
            terms.append(per_point * self._keep_weight * np.log(sizes[0] / self._present).ravel())
        return np.concatenate(terms)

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
        free = self.free & (self._entrances < before)
        gradients = start.copy()
        if not free.any():
            return gradients

        def free_errors(values: Array) -> Array:
            gradients[free] = values
            return errors(gradients)

        bounds = self._low[free], self._high[free]
        first = np.clip(start[free], *bounds)
        scale = 1 / self._focus[free]
        gradients[free] = least_squares(
            free_errors, first, bounds=bounds, x_scale=scale, max_nfev=steps, ftol=1e-4
        ).x
        return gradients

    def rounded(self, gradients: Array) -> Array:
        strongest = max(np.abs(gradients).max(), 1e-9)
        decimals = DECIMALS + max(0, -int(np.floor(np.log10(strongest))))
        return np.where(self.free, np.clip(gradients.round(decimals), self._low, self._high), self.reference)

    def _size_errors(self, end: float, gradients: Array) -> Array:
        fills = (self._beamline.solve(gradients)[:2] / self._aperture)[:, self._beamline.z <= end]
        return np.append(np.log(fills.ravel() / 0.4), 10 * _PULL * self._focus * gradients)

    def _excess(self, sizes: Array, fill: float) -> Array:
        excess: Array = np.log(np.maximum(sizes / (fill * self._aperture), 1)).ravel()
        return excess
