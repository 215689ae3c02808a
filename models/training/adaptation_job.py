"""One adaptation as a process of its own: `python -m ...adaptation_job FOLDER`.

The daemon fills the folder with what `read_job` expects, and finds the model in its subfolder `model`.
Each line on stdout is the share that is done. It ends at once when stdin closes, as when the daemon dies.
"""

import os
import sys
import threading
from collections.abc import Mapping
from pathlib import Path

from beamwarden.config.errors import InputError, RunError
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.store.folder import Model, load_model
from beamwarden.models.store.job import RESULT, read_job

from .adaptation import STAGES, FittedMachine, adapt
from .rounds import Progress, no_progress


def train_on(
    config: Config,
    model: Model,
    machine: Mapping[str, Array],
    out: Path,
    seed: int,
    progress: Progress = no_progress,
) -> None:
    fitted = FittedMachine(**{**machine, "locked": machine["locked"].astype(bool)})
    adapt(config, model, fitted, out, seed=seed, progress=progress)


def _show_progress(stage: str, share: float, _remark: str) -> None:
    print((STAGES.index(stage) + share) / len(STAGES), flush=True)


def _end_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)


def main(folder: Path) -> int:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        config, model_path, machine, seed = read_job(folder)
        train_on(config, load_model(model_path, config), machine, folder / RESULT, seed, _show_progress)
    except (InputError, RunError, OSError, MemoryError) as error:
        print(str(error) or type(error).__name__, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
