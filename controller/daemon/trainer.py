"""Runs one adaptation in a process of its own, at low priority, so that it cannot hold up the loop."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from beamwarden.config.errors import RunError

MODULE = "beamwarden.models.training.adaptation_job"
LOW_PRIORITY = 10  # lower still, and a busy computer would never finish a training
FIRST_TO_BE_KILLED = "1000"  # when the computer runs out of memory
LONGEST_LAST_WORDS = 200  # characters


async def run_trainer(folder: Path, seconds: float, progress: Callable[[float], None]) -> None:
    """Raises `RunError` unless it ends well. The process is gone on return, also after a cancellation."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-P",
        "-m",
        MODULE,
        str(folder),
        stdin=pipe,
        stdout=pipe,
        stderr=asyncio.subprocess.STDOUT,
        env=os.environ | threads,
    )
    try:
        _demote(process.pid)
        async with asyncio.timeout(seconds):
            last_words = await _follow(process, progress)
            status = await process.wait()
    except TimeoutError:
        raise RunError(f"the trainer hung: no result after {seconds:g} s") from None
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
        if process.stdin:
            process.stdin.close()
    if status < 0:
        raise RunError(f"the trainer was killed ({signal.strsignal(-status)})")
    if status > 0:
        raise RunError(f"the trainer failed: {last_words or f'status {status}'}")


def _demote(pid: int) -> None:
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, LOW_PRIORITY)
    with contextlib.suppress(OSError):
        Path(f"/proc/{pid}/oom_score_adj").write_text(FIRST_TO_BE_KILLED)


async def _follow(process: asyncio.subprocess.Process, progress: Callable[[float], None]) -> str:
    """Until its output ends. Returns the last line that was no progress."""
    assert process.stdout is not None
    last_words = ""
    async for line in process.stdout:
        text = line.decode(errors="replace").strip()
        try:
            progress(float(text))
        except ValueError:
            last_words = text[:LONGEST_LAST_WORDS] or last_words
    return last_words
