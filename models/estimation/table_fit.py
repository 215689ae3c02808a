"""Fits a beam that nobody has measured to rows of readings, whose noise nobody knows either."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Mask
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.sensors.kind import MODEL_ERROR

from .batch import Measurement
from .causes import Causes
from .parameters import Parameters
from .review import Review
from .rows import Rows
from .stories import SWAP_COST, Ground, Stories, Story, Told
from .table_noise import LEAST_FREEDOM, WILD_COST, NoiseLevel, Residuals, measure_noise, wild_limit
from .unmeasured import CURRENT, guess_beam

HEALTHY = Story(Ground.UNMEASURED_BEAM)
BEAM_COLUMNS = [0, 1, 2, 3, 5, 6]
BEAM_KEYS = ("x", "y", "xp", "yp", "emittance_x", "emittance_y")
SEARCH_ROWS = 60  # on which starts and faults are tried; the last fit has them all
ROUGH = NoiseLevel(floor=0.05, share=0.1)  # its floor is a share of the typical size
FAR_MISS = 2.5  # standard deviations, at which a reading has half its weight while the fit finds its feet
SOFT_ROUNDS = 3
ECHO = 2.5  # factor within which two misses are alike
GROSS = 1.6  # factor by which a reading is wrong, whatever its neighbours say
MOST_ROUNDS = 12
SETTLED = 0.05  # relative change of the noise
GUESSES = 12  # from a part of the rows each, so that some are free of wild readings
TRIED_GUESSES = 2
MOST_REVIEWS = 3
KEENNESS = 3.0  # by which a search for faults understates the noise, which a fault would have inflated
NEEDED_QUIETING = 0.7  # of the scatter, that a fault may leave
FAR_BEYOND = 9.0  # healthy spreads, of a large fault
STRAIN = 20.0  # of cost, in bent tolerances
OTHER_CURRENTS = (0.2, 5.0)  # times the config's

EXCESS = 1.2  # over the config's noise: a fault that brings it below this leaves nothing to mop up
WITNESSES = 3  # monitors. Fewer cannot tell a fault from their own errors, unless the fit is poor without it.
POOR_FIT = 0.15  # rms miss, as a share of the size
MOST_WILD = 0.25  # share of the sizes


class TableFit(NamedTuple):
    """A story, with the noise and the wild readings that go with it. Arrays are (rows, readings)."""

    stories: Stories
    told: Told
    noise: NoiseLevel
    wild: Mask
    expected: Array  # m
    errors: Array  # the standard deviation of each reading, m
    surprises: Array  # each reading's miss of a fit without it, in standard deviations
    freedom: Array  # the share of each reading that the fit has not used up
    miss: float  # of the sizes that are not wild: rms, as a share of the size
    wild_share: float  # of the sizes

    @property
    def is_poor(self) -> bool:
        """Beyond what a healthy line and ordinary monitors give."""
        return self.miss > POOR_FIT or self.wild_share > MOST_WILD

    @property
    def spare_readings(self) -> float:
        """The degrees of freedom."""
        return float(self.freedom[~self.wild].sum())

    @property
    def cost(self) -> float:
        """Minus twice the logarithm of its probability, comparable between levels of noise."""
        return self.told.fit.chi2 + self.told.overhead + self.loudness

    @property
    def loudness(self) -> float:
        """What the noise and the wild readings add to the cost."""
        return 2 * float(np.nansum(np.log(self.errors))) + WILD_COST * int(self.wild.sum())


def fit_rows(config: Config, rows: Rows) -> TableFit:
    """The config's beam and noise are only hints. Raises `InputError` if the model gives no numbers."""
    search = _Fitter(config, rows.only(rows.varied(SEARCH_ROWS)))
    with np.errstate(all="ignore"):  # a wild start may overflow; it then loses
        best = search.with_needed_faults(search.with_any_current(search.healthy()))
        if best and len(rows.labels) > SEARCH_ROWS:
            best = _Fitter(config, rows).settle(best.told.story, best.told.machine, best.noise)
    if best is None:
        raise InputError("the model gives no numbers at these settings; check their units, and the particle")
    return best


def swapped_monitor(config: Config, rows: Rows, fit: TableFit) -> int | None:
    """The monitor whose planes are evidently swapped, if there is one."""
    sensors = rows.sensors
    if len(sensors.of_monitor) < WITNESSES:
        return None

    def misfit(tried: Rows) -> float:
        return float(np.nansum(np.log1p(np.square((tried.readings - fit.expected) / fit.errors))))

    with np.errstate(all="ignore"):
        monitor = min(sensors.of_monitor, key=lambda monitor: misfit(rows.swapping(monitor)))
        if misfit(rows.swapping(monitor)) >= misfit(rows):
            return None
        fitter = _Fitter(config, rows.swapping(monitor))
        rival = fitter.settle(fit.told.story, fit.told.machine, fit.noise)
        is_better = rival and rival.cost + SWAP_COST < fit.cost and fitter.beats(rival, fit)
    return monitor if is_better else None


def fringe_error(config: Config, rows: Rows, fit: TableFit) -> Array:
    """How far the fitted numbers move if each magnet's field falls off over the pipe's radius.

    Hard edges err alike in every magnet, so no number of rows averages that away.
    """
    with np.errstate(all="ignore"):
        softer = _Fitter(config, rows, soft_edge=config.line.pipe_radius).repeat(fit)
    return (softer or fit).told.machine - fit.told.machine


class _Fitter:
    def __init__(self, config: Config, rows: Rows, soft_edge: float = 0.0) -> None:
        self._soft_edge = soft_edge
        self._config = config
        self._rows = rows
        is_size = rows.sensors.channel < 2
        self._present = np.isfinite(rows.readings)
        self._impossible = is_size & (rows.readings <= 0)
        self._typical = float(np.median(rows.readings[is_size & (rows.readings > 0)]))
        self._rough = ROUGH._replace(floor=ROUGH.floor * self._typical)
        self._neighbours = rows.neighbours()
        self._usable = (self._present & ~self._impossible).astype(float)

    def healthy(self) -> TableFit | None:
        """The best fit without any fault, from several starts."""
        rough = (self._soften(HEALTHY, start, self._rough) for start in self._starts())
        best = min(filter(None, rough), key=lambda one: self._robust_misfit(one.expected), default=None)
        return best and self.settle(HEALTHY, best.told.machine, self._rough)

    def with_any_current(self, fit: TableFit | None) -> TableFit | None:
        """Where the config's current leaves too much unexplained, it may be a guess too."""
        if fit is None or not fit.told.machine[CURRENT] or self._excess(fit) < EXCESS:
            return fit
        story = HEALTHY._replace(
            faults=frozenset(np.flatnonzero(fit.stories.causes.directions[:, CURRENT]).tolist())
        )
        best = fit
        for factor in OTHER_CURRENTS:
            start = fit.stories.nominal.mean.copy()
            start[CURRENT] *= factor
            rival = self.settle(story, start, self._rough)
            if rival and rival.cost < best.cost and self.beats(rival, fit):
                best = rival
        return best

    def with_needed_faults(self, best: TableFit | None) -> TableFit | None:
        """Noise can excuse any misfit, so a fault is sought as if there were less, and then must earn it."""
        for _ in range(MOST_REVIEWS):
            if best is None or (len(self._rows.sensors.places) < WITNESSES and not best.is_poor):
                break
            machine = best.told.machine
            stories = self._stories(machine, best.noise.times(1 / KEENNESS))
            measurements = self._measurements(stories, machine, self._usable * ~best.wild)
            measurements.sort(key=lambda one: one.reading_count)  # a review scans the last for large faults
            review = Review(stories, measurements)
            for _ in review.fits(machine, frozenset(), Ground.UNMEASURED_BEAM):
                pass
            if review.best is None or review.best.story.faults == best.told.story.faults:
                break
            story = HEALTHY._replace(faults=review.best.story.faults)
            rival = self.settle(story, review.best.machine, best.noise)
            if rival is None or not self.beats(rival, best):
                break
            best = self._without_idle_faults(rival)
        return best

    def settle(self, story: Story, start: Array, noise: NoiseLevel) -> TableFit | None:
        """Fit, measure the noise and leave out wild readings in turns, until they agree."""
        fit = self._soften(story, start, noise)
        wild = self._impossible
        for turn in range(MOST_ROUNDS):
            if fit is None:
                break
            noise = self._noise_of(fit)
            errors = self._errors(noise, fit.expected)
            if turn < SOFT_ROUNDS:
                weights = np.where(self._echoed(fit), 1.0, self._soft_weights(fit.expected, errors))
                fit = self._fit(story, fit.told.machine, noise, weights)
                continue

            before = wild
            wild = self._wild(fit, errors, before)
            is_settled = np.nanmax(np.abs(errors / fit.errors - 1)) < SETTLED and (wild == before).all()
            fit = self._fit(story, fit.told.machine, noise, self._usable * ~wild)
            if is_settled:
                break
        return fit

    def repeat(self, fit: TableFit) -> TableFit | None:
        """With the same story, noise and wild readings."""
        return self._fit(fit.told.story, fit.told.machine, fit.noise, self._usable * ~fit.wild)

    def beats(self, rival: TableFit, simpler: TableFit) -> bool:
        """A fault must be likelier, and more: no model is exact, and some fault always mops a little up."""
        quieting = np.exp((rival.loudness - simpler.loudness) / (2 * self._present.sum()))
        frees_readings = rival.wild.sum() < simpler.wild.sum() / 2 - 1
        ends_excess = self._excess(rival) < EXCESS < self._excess(simpler)

        # A fit may hide a large fault by bending many tolerances, and then is no louder for it.
        causes = rival.stories.causes
        departures = np.abs(causes.departures(rival.told.machine))
        added = rival.told.story.faults - simpler.told.story.faults
        relief = (simpler.cost - simpler.loudness) - (rival.cost - rival.loudness)
        ends_strain = relief > STRAIN and any(departures[i] > FAR_BEYOND * causes.spread[i] for i in added)
        is_needed = quieting < NEEDED_QUIETING or frees_readings or ends_excess or ends_strain
        return bool(rival.cost < simpler.cost and is_needed)

    def _excess(self, fit: TableFit) -> float:
        """Its noise over the config's."""
        configured = self._errors(NoiseLevel.of(self._rows.sensors), fit.expected)
        return float(np.exp(np.nanmean(np.log(fit.errors / configured))))

    def _without_idle_faults(self, fit: TableFit) -> TableFit:
        for fault in sorted(fit.told.story.faults):
            story = HEALTHY._replace(faults=fit.told.story.faults - {fault})
            simpler = self.settle(story, fit.told.machine, fit.noise) if story.faults else None
            if simpler and not self.beats(fit, simpler):
                fit = simpler
        return fit

    def _starts(self) -> Iterator[Array]:
        """The config's beam, a plain one of the measured size, and the best of some linear fits."""
        plain = Parameters(self._config, self._rows.sensors).nominal
        yield plain.copy()
        size = self._typical
        emittance = size**2 / min(self._config.line.length, np.ptp([0, *self._rows.sensors.places]) or np.inf)
        plain[BEAM_COLUMNS] = size, size, 0, 0, emittance, emittance
        yield plain

        stories = self._stories(plain, self._rough)
        parameters = stories.parameters
        draws = np.random.default_rng(0).random((GUESSES, *self._usable.shape))
        parts = [self._usable, *(self._usable * (draw < 0.5) for draw in draws)]
        guesses = [guess_beam(parameters, plain, self._measurements(stories, plain, part)) for part in parts]
        guesses.sort(key=lambda guess: self._robust_misfit(self._expect(parameters, guess)))
        yield from guesses[:TRIED_GUESSES]

    def _soften(self, story: Story, start: Array, noise: NoiseLevel) -> TableFit | None:
        """A fit in which far readings weigh less."""
        expected = self._expect(self._stories(start, noise).parameters, start)
        fit = None
        for _ in range(SOFT_ROUNDS):
            weights = self._soft_weights(expected, self._errors(noise, expected))
            if (fit := self._fit(story, start, noise, weights)) is None:
                break
            start, expected = fit.told.machine, fit.expected
        return fit

    def _soft_weights(self, expected: Array, errors: Array) -> Array:
        misses = np.nan_to_num(np.abs(self._rows.readings - expected) / errors)
        far = FAR_MISS * max(1.0, float(np.median(misses[self._present])))
        weights: Array = self._usable / (1 + np.square(misses / far))
        return weights

    def _robust_misfit(self, expected: Array) -> float:
        sensors = self._rough.given_to(self._rows.sensors)
        misses = (sensors.in_noise_units(self._rows.readings) - sensors.in_noise_units(expected))[
            self._present
        ]
        return float(np.nan_to_num(np.log1p(np.square(misses)).sum(), nan=np.inf))

    def _noise_of(self, fit: TableFit) -> NoiseLevel:
        configured = NoiseLevel.of(self._rows.sensors)
        used = (self._usable > 0) & (self._rows.sensors.channel < 2)
        if fit.spare_readings < LEAST_FREEDOM:  # enough to show that there is more noise, but not less
            excess = np.sqrt(np.average(np.square(fit.surprises[used]), weights=fit.freedom[used] + 1e-9))
            louder = excess * np.median((fit.errors / self._errors(configured, fit.expected))[used])
            return configured.times(max(1.0, float(louder)))
        misses = fit.surprises * fit.stories.parameters.sensors.noise(fit.expected)
        residuals = Residuals(misses[used], fit.expected[used], fit.freedom[used], self._echoed(fit)[used])
        return measure_noise(residuals, configured, self._typical)

    def _echoed(self, fit: TableFit) -> Mask:
        """The readings that miss much as a neighbour does. That is the model's error, and no accident."""
        misses = np.log(self._rows.readings / fit.expected)
        padded = np.vstack([misses, np.full(misses.shape[1], np.nan)])
        ratios = padded[self._neighbours, np.arange(misses.shape[1])] / misses
        echoed: Mask = (np.abs(np.log(ratios)) < np.log(ECHO)).any(axis=0) & (np.abs(misses) < np.log(GROSS))
        return echoed

    def _wild(self, fit: TableFit, errors: Array, before: Mask) -> Mask:
        """A wild reading makes its neighbours surprising too, so of the doubtful only the worst goes."""
        limit = wild_limit(fit.spare_readings)
        surprises = np.nan_to_num(np.abs(fit.surprises) * fit.errors / errors) * ~self._echoed(fit)
        is_far = np.abs(self._rows.readings - fit.expected) > limit * errors
        is_worst = surprises == surprises[~before].max()
        wild: Mask = self._impossible | ((surprises > limit) & (before | is_far | is_worst))
        return wild

    def _errors(self, noise: NoiseLevel, readings: Array) -> Array:
        rows = self._rows
        of_noise = np.square(noise.given_to(rows.sensors).noise(readings)) / rows.averaged[:, None]
        of_model = np.square(MODEL_ERROR * readings) * (1 - 1 / rows.averaged[:, None])
        return np.where(self._present, np.sqrt(np.fmax(of_noise, rows.scatter**2) + of_model), np.nan)

    def _stories(self, machine: Array, noise: NoiseLevel) -> Stories:
        """About this machine's beam, so that nothing depends on the config's."""
        line = self._config.line
        source = line.source.model_copy(update=dict(zip(BEAM_KEYS, machine[BEAM_COLUMNS], strict=True)))
        config = self._config.model_copy(update={"line": line.model_copy(update={"source": source})})
        parameters = Parameters(config, noise.given_to(self._rows.sensors))
        if self._soft_edge:
            parameters.beamline = Beamline(config.line, soft_edge=self._soft_edge)
        stories = Stories(parameters, Causes(parameters))
        stories.grounds = [Ground.UNMEASURED_BEAM]
        return stories

    def _expect(self, parameters: Parameters, values: Array) -> Array:
        return parameters.sensors.from_noise_units(parameters.expect(values, self._rows.settings))

    def _variances(self, stories: Stories) -> Array:
        """In noise units."""
        sensors = stories.parameters.sensors
        readings = self._rows.readings
        return np.square(self._errors(NoiseLevel.of(sensors), readings) / sensors.noise(readings))

    def _measurements(self, stories: Stories, machine: Array, weights: Array) -> list[Measurement]:
        rows = self._rows
        readings = np.where(weights > 0, stories.parameters.sensors.in_noise_units(rows.readings), 0.0)
        variances = np.where(weights > 0, self._variances(stories) / weights, np.inf)
        source = machine[stories.parameters.source.columns]
        return [
            Measurement(setting, own, variance, source, int(beam))
            for setting, own, variance, beam in zip(
                rows.settings, readings, variances, rows.beams, strict=True
            )
        ]

    def _fit(self, story: Story, start: Array, noise: NoiseLevel, weights: Array) -> TableFit | None:
        stories = self._stories(start, noise)
        parameters = stories.parameters
        if (told := stories.tell(story, self._measurements(stories, start, weights), start)) is None:
            return None
        # The solver takes a size or an emittance as no less than a small part of the start's.
        solved = parameters.cases(told.fit.values, self._rows.settings)
        told.fit.values[:, BEAM_COLUMNS] = solved[:, BEAM_COLUMNS]

        expected = self._expect(parameters, told.fit.values)
        scales = self._variances(stories) ** -0.5
        in_noise_units = parameters.sensors.in_noise_units
        misses = (in_noise_units(self._rows.readings) - in_noise_units(expected)) * scales
        scales = np.nan_to_num(scales)
        doubts = self._doubts(parameters, told, scales, weights)
        freedom = np.clip(1 - doubts * weights, 1e-6, 1)
        sizes = (self._usable > 0) & (self._rows.sensors.channel < 2)
        shares = (self._rows.readings / expected - 1)[sizes & (weights > 0)]
        return TableFit(
            stories=stories,
            told=told,
            noise=noise,
            wild=self._present & (weights == 0),
            expected=expected,
            errors=self._errors(noise, expected),
            surprises=misses / np.sqrt(freedom * (freedom + doubts)),
            freedom=freedom * self._present,
            miss=float(np.sqrt(np.mean(np.square(shares)))),
            wild_share=float(np.mean(weights[sizes] == 0)),
        )

    def _doubts(self, parameters: Parameters, told: Told, scales: Array, weights: Array) -> Array:
        """The variance of each fitted reading, over that of its noise."""
        rows = self._rows
        pairs = zip(told.fit.values, rows.settings, strict=True)
        slopes = np.array([parameters.linearise(*pair).by_values for pair in pairs]) * scales[..., None]
        by_source = slopes[..., parameters.source.columns] * parameters.source.spread
        own = [by_source * (rows.beams == beam)[:, None, None] for beam in np.unique(rows.beams)]
        design = np.concatenate([slopes @ told.prior.root, *own], axis=-1).reshape(weights.size, -1)
        weighted = np.vstack([design * np.sqrt(weights).reshape(-1, 1), np.eye(design.shape[1])])
        root = solve_triangular(np.linalg.qr(weighted, mode="r"), design.T, trans="T", check_finite=False)
        doubts: Array = np.square(root).sum(axis=0).reshape(weights.shape)
        return doubts
