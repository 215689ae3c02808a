"""The adapted models in the state folder, and the record of which is in use."""

import json
import logging
import os
import re
import shutil
from pathlib import Path
from typing import Any

from beamwarden.config.errors import InputError
from beamwarden.config.pvs.adaptation import Consent
from beamwarden.config.schema import Config
from beamwarden.controller.core.adaptation import Adaptation
from beamwarden.models.store.folder import Model, load_model
from beamwarden.models.store.job import RESULT

FORMAT_VERSION = 1

_log = logging.getLogger(__name__)


class ModelStore:
    """`models/adapted-N` are the models, and `models/job` is a training under way.

    The record lists those that have passed their probation, and the one that is on trial. No others are ever
    deleted, so the models of another original, or of a record that was damaged, stay where they are.
    """

    def __init__(self, state_folder: Path, config: Config, adaptation: Adaptation) -> None:
        self._folder = state_folder / "models"
        self._record = self._folder / "adaptation.json"
        self._job = self._folder / "job"
        self._config = config
        self._adaptation = adaptation
        self._saved = self.snapshot()

    def load(self) -> None:
        """Raises `InputError` for a newer format. Any other trouble leaves the original in use."""
        shutil.rmtree(self._job, ignore_errors=True)
        try:
            record = json.loads(self._record.read_bytes())
            if record["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self._record}: format version {record['version']} is newer; upgrade beamwarden"
                )
            self._take_up(record)
        except FileNotFoundError:
            return
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError) as error:
            _log.warning("%s is unusable, so the original model is in use: %r", self._record, error)

    def snapshot(self) -> dict[str, Any]:
        """What the record should hold now. A model on probation does not outlast a restart."""
        adaptation = self._adaptation
        shelf = adaptation.shelf
        proven = adaptation.replaced if shelf.in_use is adaptation.candidate else shelf.in_use
        return {
            "version": FORMAT_VERSION,
            "original": shelf.original.manifest.checksums,
            "kept": [model.path.name for model in shelf.adapted],
            "on_trial": [adaptation.candidate.path.name] if adaptation.candidate else [],
            "in_use": shelf.name_of(proven),
            "mode": adaptation.consent.value,
            "configured_mode": self._config.supervisor.adaptation.mode,
        }

    def is_saved(self, snapshot: dict[str, Any]) -> bool:
        return snapshot == self._saved

    def save(self, snapshot: dict[str, Any]) -> None:
        """It may block, and may raise `OSError`."""
        before = self._saved
        self._saved = snapshot
        self._folder.mkdir(exist_ok=True)
        draft = self._record.with_suffix(".draft")
        with draft.open("w") as stream:
            json.dump(snapshot, stream, indent=1)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(self._record)
        for name in {*before["kept"], *before["on_trial"]} - {*snapshot["kept"], *snapshot["on_trial"]}:
            self.delete(name)

    def new_job(self) -> Path:
        self.end_job()
        self._job.mkdir(parents=True)
        return self._job

    def end_job(self) -> None:
        shutil.rmtree(self._job, ignore_errors=True)

    def take_result(self) -> Model:
        """The job's model, under the next free name."""
        numbers = [int(path.name.split("-")[1]) for path in self._folder.iterdir() if _is_ours(path.name)]
        folder = self._folder / f"adapted-{max(numbers, default=0) + 1}"
        load_model(self._job / RESULT, self._config)  # a damaged one never gets a name
        (self._job / RESULT).rename(folder)
        return load_model(folder, self._config)

    def delete(self, name: str) -> None:
        if _is_ours(name):
            shutil.rmtree(self._folder / name, ignore_errors=True)

    def _take_up(self, record: dict[str, Any]) -> None:
        adaptation = self._adaptation
        shelf = adaptation.shelf
        if record["configured_mode"] == self._config.supervisor.adaptation.mode:
            adaptation.allow(Consent(record["mode"]))
        for name in record["on_trial"]:
            self.delete(name)
        if record["original"] != shelf.original.manifest.checksums:
            _log.warning(
                "the models in %s were adapted from another original, and are not used", self._folder
            )
            return

        for name in filter(_is_ours, record["kept"]):
            try:
                model = load_model(self._folder / name, self._config)
            except InputError as error:
                _log.warning("%s", error)
                continue
            shelf.keep(model)
            if name == record["in_use"]:
                shelf.in_use = model
        self._saved = self.snapshot()


def _is_ours(name: str) -> bool:
    return re.fullmatch(r"adapted-\d+", name) is not None
