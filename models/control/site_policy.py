"""A site's own policy, in the place of a model's trained one."""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.optics.beamline import Beamline

from .policy import Policy

_log = logging.getLogger(__name__)


class SitePolicy(Policy):
    """It keeps the trained policy's range, which tells the watchdog how long a policy may take to arrive."""

    def __init__(self, config: Config, trained: Policy) -> None:
        """Raises `InputError` unless the site's callable gives setpoints for the design profile."""
        own = config.controller.policy
        assert own is not None
        self._own = own
        self._decide: Callable[[Array], ArrayLike] = own.make(config)
        self._has_failed = False

        self.binning = trained.binning
        self.low = trained.low
        self.high = trained.high

        try:
            self._ask(Beamline(config.line).solve())
        except Exception as error:  # a site's code may raise anything
            raise InputError(own.failure(error)) from error

    def __call__(self, profile: Array) -> Array:
        """NaN where it fails, for which the limiter leaves the magnets where they are."""
        try:
            return self._ask(profile)
        except Exception as error:
            if not self._has_failed:
                _log.warning("%s; the magnets rest whenever it fails", self._own.failure(error))
            self._has_failed = True
            return np.full(len(self.low), np.nan)

    def from_binned(self, binned: Array) -> Array:
        raise NotImplementedError("a site's own policy reads whole profiles")

    def _ask(self, profile: Array) -> Array:
        setpoints = np.array(self._decide(profile.copy()), dtype=float)
        if setpoints.shape != self.low.shape:
            raise ValueError(f"expected {len(self.low)} setpoints, got the shape {setpoints.shape}")
        if not np.isfinite(setpoints).all():
            raise ValueError("its setpoints are not all finite")
        return setpoints
