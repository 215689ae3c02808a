"""Keeps the twin across restarts. A thread does the writing, so the control never waits for the disk."""

import logging
import threading
from collections import deque
from pathlib import Path

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.controller.core.supervisor import Supervisor
from beamwarden.models.estimation.twin import Remembered

from .pace import Pace
from .state_files import DAMAGE, read, set_aside, write
from .twin_file import ForeignTwinError, TwinFormat

FILE_NAME = "twin.json"
STORE_SECONDS = 3.0  # at least, between two writes
LOOK_SECONDS = 0.1  # between the thread's looks for work
CLOSE_SECONDS = 5.0  # a hung disk must not keep the daemon from stopping

_log = logging.getLogger(__name__)


class TwinStore:
    """Call `recall` first. Inside `with`, call `note_frame` after each frame; the end stores what is left."""

    def __init__(self, folder: Path, config: Config, supervisor: Supervisor) -> None:
        self._file = folder / FILE_NAME
        self._supervisor = supervisor
        self._perception = supervisor.perception
        self._twin = supervisor.perception.twin
        self._format = TwinFormat(config, self._twin.parameters)

        self._pace = Pace(STORE_SECONDS)
        self._stored_revision = self._twin.revision
        self._stored_frames = self._perception.frames
        self._waiting: deque[Remembered] = deque(maxlen=1)  # only the newest is worth writing
        self._problem = ""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="twin store", daemon=True)

    def recall(self) -> list[str]:
        """Give the twin what was stored. Returns any warning, and raises `InputError` for a newer version."""
        try:
            self._twin.recall(self._format.decode(read(self._file)))
        except FileNotFoundError:
            return []
        except InputError:
            raise
        except ForeignTwinError as error:
            return [self._start_afresh(str(error))]
        except DAMAGE as error:
            return [self._start_afresh(f"is damaged ({error!r:.200})")]

        self._stored_revision = self._twin.revision
        self._name_suspect()
        _log.info("the twin goes on from %s", self._file)
        return []

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *error: object) -> None:
        if self._perception.frames != self._stored_frames and not self._is_in_doubt:
            self._hand_over()
        self._stopping.set()
        self._thread.join(CLOSE_SECONDS)

    def note_frame(self) -> None:
        """Has the twin stored, if it has news and its turn has come."""
        if self._twin.revision != self._stored_revision and not self._is_in_doubt and self._pace.take_turn():
            self._hand_over()

    def reset(self) -> None:
        """Forget the machine, on the disk too, and drop the plans that rest on what was known."""
        self._twin.reset()
        self._name_suspect()
        self._supervisor.resume()
        self._hand_over()

    @property
    def _is_in_doubt(self) -> bool:
        return self._perception.pairing.is_unanswered

    def _name_suspect(self) -> None:
        """Without beam, no frame would."""
        self._perception.suspect = self._perception.suspects.first()

    def _start_afresh(self, cause: str) -> str:
        self._twin.reset()
        self._stored_revision = self._twin.revision
        try:
            fate = f"kept as {set_aside(self._file).name}"
        except OSError as error:
            fate = f"it cannot be set aside: {error.strerror}"
        return f"{self._file} {cause}; {fate}; the twin starts afresh"

    def _hand_over(self) -> None:
        self._stored_revision = self._twin.revision
        self._stored_frames = self._perception.frames
        self._waiting.append(self._twin.remembered())

    def _work(self) -> None:
        while not self._stopping.wait(LOOK_SECONDS):
            self._flush()
        self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        remembered = self._waiting.pop()
        try:
            if remembered.healthy or remembered.recent:
                write(self._file, self._format.encode(remembered))
            else:
                self._file.unlink(missing_ok=True)
        except OSError as error:
            if self._problem != str(error):
                _log.warning("%s is not up to date, but control goes on: %s", self._file, error)
            self._problem = str(error)
        else:
            self._problem = ""
