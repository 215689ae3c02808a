"""Settings and their readings, as `beamwarden fit` takes them from any kind of file."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from beamwarden.models.arrays import Array, Indices
from beamwarden.models.sensors import Sensors

MEDIAN_DEVIATION = 0.6745  # of a normal error, in standard deviations
MOST_AVERAGED = 25  # frames; a longer mean is limited by drifts, not by noise


class Rows(NamedTuple):
    """A row is one setting. Every array has one entry, or one row, for each."""

    sensors: Sensors
    labels: list[str]  # such as "line 7"
    settings: Array  # T/m
    readings: Array  # of the envelope, m and rad; NaN for none
    averaged: Array  # the number of frames by which the noise is reduced
    scatter: Array  # the error of each reading that its own frames show
    beams: Indices  # rows with the same number had the same source
    notes: tuple[str, ...] = ()  # what the reader did not use, or had to assume

    @classmethod
    def of(cls, sensors: Sensors, labels: list[str], settings: Array, readings: Array) -> "Rows":
        """Single readings of one steady beam."""
        count = len(labels)
        scatter = np.zeros_like(readings)
        return cls(sensors, labels, settings, readings, np.ones(count), scatter, np.zeros(count, np.int64))

    def noting(self, *notes: str) -> "Rows":
        """With these sentences for the user."""
        return self._replace(notes=(*self.notes, *notes))

    def only(self, chosen: Indices) -> "Rows":
        """These rows, in this order."""
        return self._replace(
            labels=[self.labels[i] for i in chosen],
            settings=self.settings[chosen],
            readings=self.readings[chosen],
            averaged=self.averaged[chosen],
            scatter=self.scatter[chosen],
            beams=self.beams[chosen],
        )

    def swapping(self, monitor: int) -> "Rows":
        """With this monitor's planes exchanged."""
        order = self.sensors.order_with({monitor})
        return self._replace(readings=self.readings[:, order], scatter=self.scatter[:, order])

    def merged(self, groups: Sequence[Indices]) -> "Rows":
        """One row for each group of single readings: their median, which a wild one does not move."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a reading that none has
            medians = np.array([np.nanmedian(self.readings[group], axis=0) for group in groups])
            misses = (np.abs(self.readings[group] - own) for group, own in zip(groups, medians, strict=True))
            spreads = np.array([np.nanmedian(miss, axis=0) for miss in misses]) / MEDIAN_DEVIATION
        averaged = np.minimum([float(len(group)) for group in groups], MOST_AVERAGED)
        return self.only(np.array([group[-1] for group in groups]))._replace(
            settings=np.array([np.median(self.settings[group], axis=0) for group in groups]),
            readings=medians,
            averaged=averaged,
            scatter=np.nan_to_num(spreads) / np.sqrt(averaged)[:, None],
        )

    def neighbours(self) -> Indices:
        """For each reading, the two rows with the nearest settings that have it too: (2, rows, readings).

        Where there is none, it is the number of rows.
        """
        count = len(self.labels)
        distances = cdist(self.settings, self.settings) + np.diag(np.full(count, np.inf))
        nobody = np.full((count, 2), np.finfo(float).max)
        nearest = [
            np.argpartition(np.hstack([np.where(has, distances, np.inf), nobody]), 1, axis=1)[:, :2]
            for has in np.isfinite(self.readings).T
        ]
        neighbours: Indices = np.minimum(np.transpose(nearest), count)
        return neighbours

    def varied(self, most: int) -> Indices:
        """So many rows, in their order, whose settings and monitors differ as much as can be."""
        if len(self.labels) <= most:
            return np.arange(len(self.labels))
        features = np.hstack([self.settings / (np.ptp(self.settings, axis=0).max() or 1), self.readings > 0])
        chosen = list(np.linspace(0, len(features) - 1, most // 2).round().astype(int))
        distances = np.min([np.square(features - features[i]).sum(axis=1) for i in chosen], axis=0)
        while len(chosen) < most:
            distances[chosen] = -1.0
            chosen.append(distances.argmax())
            distances = np.minimum(distances, np.square(features - features[chosen[-1]]).sum(axis=1))
        return np.unique(chosen)
