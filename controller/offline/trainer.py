"""Adaptation's trainings for `evaluate`, each of which is charged a stated number of frames."""

import tempfile
from pathlib import Path

from beamwarden.config import Config, InputError
from beamwarden.config.errors import RunError
from beamwarden.controller.core.adaptation import Adaptation, Job
from beamwarden.models.store.folder import Model, load_model


class Trainer:
    def __init__(self, config: Config, adaptation: Adaptation, seed: int) -> None:
        self._config = config
        self._adaptation = adaptation
        self._seed = seed
        self._job: Job | None = None
        self._frames = 0
        self.trainings = 0

    def pass_frame(self) -> None:
        """The work is done only when its frames are up, so a job that is overtaken costs no time."""
        job = self._adaptation.job
        self._frames = self._frames + 1 if job is self._job else 1
        self._job = job
        if job is None or self._frames < self._config.supervisor.adaptation.training_frames:
            return
        self.trainings += 1
        try:
            self._adaptation.deliver(self._train(job))
        except (InputError, RunError) as error:
            self._adaptation.fail(f"the training failed: {error}")

    def _train(self, job: Job) -> Model:
        from beamwarden.models.training.adaptation_job import train_on

        with tempfile.TemporaryDirectory(prefix="beamwarden-") as scratch:
            folder = Path(scratch, f"adapted-{job.number}")
            train_on(
                self._config, self._adaptation.shelf.original, job.machine, folder, self._seed + job.number
            )
            return load_model(folder, self._config)
