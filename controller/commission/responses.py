"""What the log of a trial shows without any model: lags, noise, and how readbacks and readings follow."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamwarden.models.arrays import Array, Indices
from beamwarden.models.sensors import Sensors

from .trial import AT_REST, REST_FRAMES, Log

LAGS = np.arange(-5, REST_FRAMES + 1)  # pulses; below zero, the readbacks are the later ones
DECISIVE = 25.0  # chi-square
WILD = 7.0  # median deviations, of noise and response together
LEAST_NOISE = 0.05  # of the configured; a noise-free machine is still not the model
LEAST_FOLLOWING = 0.2  # of the setpoint's move
LEAST_READINGS = 10


class Follower(NamedTuple):
    """The readback that moved with a setpoint."""

    readback: int
    gain: float


@dataclass(frozen=True)
class Responses:
    """Readings are in the units of `Sensors.in_noise_units`. NaN is unknown."""

    followers: dict[int, Follower | None]  # by wiggled supply
    usual: Array  # (readings,), with every supply where it was found
    slopes: Array  # (readings, supplies), for each T/m
    errors: Array  # of the slopes
    noise: Array  # (readings,)
    wild_share: Array  # (readings,)
    is_stuck: NDArray[np.bool_]  # (readings,)
    lag: int | None
    lags: Array  # (readings,)


class _Lines(NamedTuple):
    """A straight line for each reading and each supply's stretch of the log."""

    intercepts: Array
    slopes: Array
    leverage: Array  # the error of a slope is the noise over its root
    squares: Array  # of the residuals
    freedom: Array


def measure_responses(log: Log, sensors: Sensors, supplies: int) -> Responses:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a dead monitor's statistics are NaN
        return _Analysis(log, sensors, supplies).responses()


class _Analysis:
    def __init__(self, log: Log, sensors: Sensors, supplies: int) -> None:
        rows = log.rows
        self._sensors = sensors
        self._supplies = supplies
        steps = np.diff([row.count for row in rows], prepend=0)
        self._counts = np.cumsum(steps.clip(1, 10 * REST_FRAMES))  # a counter may wrap
        self._wiggled = np.array([row.supply for row in rows])
        self._readings = sensors.in_noise_units(np.array([row.readings for row in rows]))

        self._levels = np.array([row.offset for row in rows])  # where the supply really was
        readbacks = np.array([row.readbacks for row in rows])
        is_settled = np.array([row.is_settled for row in rows])
        wiggled = sorted(set(self._wiggled.tolist()) - {AT_REST})
        self._followers = {supply: self._follow(supply, readbacks, is_settled) for supply in wiggled}

    def responses(self) -> Responses:
        is_stuck = self._stuck()
        self._readings[:, is_stuck | (np.isfinite(self._readings).sum(axis=0) < LEAST_READINGS)] = np.nan
        wild_share = self._drop_wild()

        by_lag = [self._lines(int(lag)) for lag in LAGS]
        squares = np.array([lines.squares.sum(axis=1) for lines in by_lag])
        variances = np.maximum(squares.min(axis=0) / by_lag[0].freedom.sum(axis=1), LEAST_NOISE**2)
        misfits = np.nan_to_num(squares / variances)
        lag, lags = self._lags(misfits)

        chosen = np.searchsorted(LAGS, np.nan_to_num(lags, nan=lag or 0))
        lines = _Lines(*np.stack([np.array(by_lag[k])[:, i] for i, k in enumerate(chosen)], axis=1))
        own_variances = np.where(lines.freedom > 3, lines.squares / lines.freedom, np.nan)
        usual_variances = np.nanmedian(own_variances, axis=1)  # the source may have jumped in a few
        errors = np.sqrt(
            np.fmax(own_variances, usual_variances[:, None]).clip(LEAST_NOISE**2) / lines.leverage
        )
        return Responses(
            followers=self._followers,
            usual=np.nanmedian(lines.intercepts, axis=1),
            slopes=lines.slopes[:, :-1],
            errors=errors[:, :-1],
            noise=np.sqrt(usual_variances),
            wild_share=wild_share,
            is_stuck=is_stuck,
            lag=lag,
            lags=lags,
        )

    def _follow(self, supply: int, readbacks: Array, is_settled: NDArray[np.bool_]) -> Follower | None:
        """Also takes the supply's way between two offsets from that readback."""
        own = self._wiggled == supply
        moved = np.nan_to_num(readbacks - readbacks[own.argmax() - 1])
        still = own & is_settled
        offsets = self._levels[still]
        gains = offsets @ moved[still] / (offsets @ offsets)
        errors = (moved[still] - np.outer(offsets, gains)).std(axis=0) / np.linalg.norm(offsets)
        sure = np.where(np.abs(gains) > 5 * errors, np.abs(gains), 0.0)
        readback = supply if sure[supply] > sure.max() / 2 else int(sure.argmax())
        if sure[readback] < LEAST_FOLLOWING:
            return None

        moving = own & ~is_settled
        self._levels[moving] = moved[moving, readback] / gains[readback]
        return Follower(readback, float(gains[readback]))

    def _stuck(self) -> NDArray[np.bool_]:
        """Without noise, a monitor upstream of every magnet never changes either."""
        changes = [np.diff(own[np.isfinite(own)]) != 0 for own in self._readings.T]
        shares = np.array([own.mean() if len(own) else np.nan for own in changes])
        is_stuck: NDArray[np.bool_] = (shares == 0) & (np.nanmedian(shares) > 0.5)
        return is_stuck

    def _drop_wild(self) -> Array:
        present = np.isfinite(self._readings).sum(axis=0)
        for supply in np.unique(self._wiggled):
            own = self._readings[self._wiggled == supply]
            deviations = np.abs(own - np.nanmedian(own, axis=0))
            usual = np.nanquantile(deviations, 0.7, axis=0)  # more than half may lie at one end of a wiggle
            own[deviations > WILD * np.maximum(usual, 1.0)] = np.nan
            self._readings[self._wiggled == supply] = own
        shares: Array = 1 - np.isfinite(self._readings).sum(axis=0) / present
        return shares

    def _lines(self, lag: int) -> _Lines:
        """With the shape (readings, supplies + 1); the last stretch is that at rest."""
        earlier: Indices = (np.searchsorted(self._counts, self._counts - lag, side="right") - 1).clip(0)
        levels = self._levels[earlier]
        member = np.eye(self._supplies + 1)[self._wiggled[earlier]]
        present = np.isfinite(self._readings).T
        centre = np.nanmedian(self._readings, axis=0)[:, None]
        values = np.nan_to_num(self._readings.T - centre)

        number = present @ member
        mean_level = (present * levels) @ member / number
        mean_value = values @ member / number
        leverage = (present * levels**2) @ member - number * mean_level**2
        has_moved = leverage > 1e-6 * number * mean_level**2
        product = (values * levels) @ member - number * mean_level * mean_value
        slopes = np.where(has_moved, product / leverage, np.nan)
        squares = values**2 @ member - number * mean_value**2 - np.nan_to_num(slopes * product)

        intercepts = centre + mean_value - np.nan_to_num(slopes) * mean_level
        return _Lines(intercepts, slopes, leverage, np.nan_to_num(squares).clip(0), (number - 2).clip(0))

    def _lags(self, misfits: Array) -> tuple[int | None, Array]:
        """That of most monitors, and each reading's own where its monitor shows one."""
        groups = self._sensors.monitor
        lags = np.full(len(groups), np.nan)
        for group in np.unique(groups):
            lags[groups == group] = _clear_best(misfits[:, groups == group].sum(axis=1))

        known = lags[np.isfinite(lags)].astype(int).tolist()
        if known:
            return max(sorted(set(known)), key=known.count), lags
        together = _clear_best(misfits.sum(axis=1))
        return (None if np.isnan(together) else int(together)), lags


def _clear_best(misfits: Array) -> float:
    """The lag that fits best, if it plainly beats those that are not next to it."""
    best = int(misfits.argmin())
    far = np.abs(np.arange(len(misfits)) - best) > 1
    return float(LAGS[best]) if misfits[far].min() > misfits[best] + DECISIVE else np.nan
