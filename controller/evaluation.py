"""Public names. Their code is in `controller.offline.evaluation`."""

from beamwarden.controller.offline.evaluation import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
