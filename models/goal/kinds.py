"""From the config's `goal.kind` to the goal: one of ours, or one that a site has installed."""

from collections.abc import Callable
from importlib.metadata import entry_points

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.goal import ENTRY_POINTS
from beamwarden.config.schema import Config
from beamwarden.models.optics.beamline import Beamline

from .design import DesignGoal
from .matching import SpotGoal, TwissGoal
from .paper import PaperGoal
from .protocol import Goal

_KINDS: dict[str, Callable[[Config], Goal]] = {
    "paper": PaperGoal,
    "design": DesignGoal,
    "twiss": TwissGoal,
    "spot": SpotGoal,
}


def make_goal(config: Config) -> Goal:
    kind = config.goal.kind
    if kind in _KINDS:
        return _KINDS[kind](config)

    try:
        goal: Goal = entry_points(group=ENTRY_POINTS)[kind].load()(config)
        _try_out(goal, config)
    except Exception as error:  # a site's code may raise anything
        raise InputError(f"goal.kind: the goal {kind!r} does not work: {error!r:.300}") from error
    return goal


def _try_out(goal: Goal, config: Config) -> None:
    """Fail now, and not in the middle of a run."""
    places = goal.places
    if not (places[0] >= 0 and 0 < places[-1] <= config.line.length and (np.diff(places) > 0).all()):
        raise ValueError("its places must rise, and lie on the line")

    beamline = Beamline(config.line)
    beams = beamline.sample(np.tile(beamline.nominal_case, (3, 1)), places)
    one = goal.errors(beams[0]).penalty()
    batch = goal.errors(beams).penalty()
    if one.shape != () or batch.shape != (3,) or not np.allclose(batch, one):
        raise ValueError("its errors must be finite, lie along the last axis, and keep the beam's first axes")
