"""A site's own policy: a response matrix that matches the incoming beam to the design envelope."""

import numpy as np

from beamwarden.models.beamline import Beamline

NUDGE = 1e-5  # T/m, m or rad


class MatrixPolicy:
    def __init__(self, config):
        line = Beamline(config.line)
        damping = float(config.controller.policy.settings.get("damping", 0.01))
        design = line.solve()[:2]

        def response(gradients, source):
            """The relative change of X and Y along the line, for each unit of the nudge."""
            return np.ravel(line.solve(gradients, source)[:2] / design - 1) / NUDGE

        supply_nudges = NUDGE * np.eye(len(line.reference))
        source_nudges = NUDGE * np.eye(4, len(line.source))  # X, Y, X' and Y', but not the current
        by_supply = np.array([response(line.reference + nudge, line.source) for nudge in supply_nudges])
        by_source = np.array([response(line.reference, line.source + nudge) for nudge in source_nudges])

        stiffness = by_supply @ by_supply.T + damping * design.size * np.eye(len(by_supply))
        self._matrix = -np.linalg.solve(stiffness, by_supply @ by_source.T)
        self._reference = line.reference
        self._source = line.source[:4]

    def __call__(self, profile):
        return self._reference + self._matrix @ (profile[:, 0] - self._source)
