"""Adaptation's I/O: its PVs, its trainer and its models on disk."""

import asyncio
import logging
import time
from collections.abc import Callable
from pathlib import Path

from beamwarden.config.errors import InputError, RunError
from beamwarden.config.pvs.adaptation import Consent
from beamwarden.config.schema import Config
from beamwarden.controller.core.adaptation import Adaptation, Job
from beamwarden.controller.runlog.schema import LogEvent
from beamwarden.ioc.server import Put, Refused, Server
from beamwarden.models.store.folder import Model
from beamwarden.models.store.job import write_job

from .model_store import ModelStore
from .trainer import run_trainer

PERIOD = 0.1  # s

_log = logging.getLogger(__name__)


class Adapter:
    """`on_model` is called whenever another model has come into use."""

    def __init__(
        self,
        config: Config,
        adaptation: Adaptation,
        state_folder: Path,
        server: Server,
        log_event: LogEvent,
        on_model: Callable[[Model], None],
    ) -> None:
        self._config = config
        self._adaptation = adaptation
        self._server = server
        self._log_event = log_event
        self._on_model = on_model
        self._store = ModelStore(state_folder, config, adaptation)
        self._store.load()

        self._job: Job | None = None
        self._training: asyncio.Task[None] | None = None
        self._shown_model = adaptation.shelf.original
        self._shown_message = ""
        for name in ("ADAPT:MODE", "ADAPT:APPROVE", "ADAPT:REVERT"):
            server.on_put(name, self._obey)
        self._publish()

    async def run(self) -> None:
        """Until cancelled. The trainer ends with it."""
        try:
            while True:
                await self._follow_job()
                self._show_changes()
                self._publish()
                if not self._store.is_saved(snapshot := self._store.snapshot()):
                    await asyncio.to_thread(self._save, snapshot)
                await asyncio.sleep(PERIOD)
        finally:
            await self._stop_training()
            if not self._store.is_saved(snapshot := self._store.snapshot()):
                self._save(snapshot)

    def _obey(self, put: Put) -> str | int:
        adaptation = self._adaptation
        try:
            if put.name == "ADAPT:MODE":
                adaptation.allow(Consent(put.value))
            elif put.name == "ADAPT:APPROVE" and put.value:
                adaptation.approve()
            elif put.value:
                adaptation.revert()
        except ValueError as error:
            raise Refused(str(error)) from None
        self._log_event("command", f"{put.name} = {put.value} by {put.client}")
        self._publish()
        return adaptation.consent.value if put.name == "ADAPT:MODE" else 0

    async def _follow_job(self) -> None:
        if self._adaptation.job is self._job:
            return
        await self._stop_training()
        self._job = self._adaptation.job
        if self._job is not None:
            self._training = asyncio.create_task(self._train(self._job))

    async def _stop_training(self) -> None:
        if self._training is not None:
            self._training.cancel()
            await asyncio.wait([self._training])
            self._training = None

    async def _train(self, job: Job) -> None:
        adaptation = self._adaptation

        def progress(share: float) -> None:
            if adaptation.job is job:
                adaptation.progress = share

        try:
            folder = await asyncio.to_thread(self._prepare, job)
            await run_trainer(folder, self._config.supervisor.adaptation.training_seconds, progress)
            model = await asyncio.to_thread(self._store.take_result)
        except Exception as error:  # whatever it is, control goes on
            is_expected = isinstance(error, (InputError, RunError, OSError))
            if adaptation.job is job:
                adaptation.fail(str(error) if is_expected else f"the training failed: {error!r}")
            return
        finally:
            self._store.end_job()
        if adaptation.job is job:
            adaptation.deliver(model)
        if adaptation.candidate is not model:
            self._store.delete(model.path.name)

    def _prepare(self, job: Job) -> Path:
        folder = self._store.new_job()
        write_job(folder, self._config, self._adaptation.shelf.original.path, job.machine, job.number)
        return folder

    def _save(self, snapshot: dict[str, object]) -> None:
        try:
            self._store.save(snapshot)
        except OSError as error:
            _log.warning("the model in use will not outlast a restart: %s", error)

    def _show_changes(self) -> None:
        adaptation = self._adaptation
        if self._shown_message != adaptation.message:
            self._shown_message = adaptation.message
            self._tell(adaptation.message)
        if self._shown_model is not adaptation.shelf.in_use:
            self._shown_model = adaptation.shelf.in_use
            self._tell(f"the model in use is {adaptation.shelf.name_of(self._shown_model)}")
            self._on_model(self._shown_model)

    def _tell(self, text: str) -> None:
        self._log_event("adaptation", text)
        _log.info("adaptation: %s", text)

    def _publish(self) -> None:
        adaptation = self._adaptation
        publish = self._server.publish
        now = time.time()
        publish("ADAPT:MODE", adaptation.consent.value, now)
        publish("ADAPT:MESSAGE", adaptation.message, now)
        publish("ADAPT:MODEL", adaptation.shelf.name_of(adaptation.shelf.in_use), now)
        publish("ADAPT:PROGRESS", round(100 * adaptation.progress), now)
        publish("ADAPT:STAGE", adaptation.stage.value, now)
