"""The demo's view of both servers: an ordinary Channel Access client."""

import logging
from typing import Any, NamedTuple, Self

import caproto as ca
import numpy as np
from caproto.threading.client import Context

from beamwarden.config.errors import RunError
from beamwarden.models.arrays import Array

SCENARIO = "moving-magnet"
MAGNET = "Q06"
PUT_SECONDS = 30

_TEXTS = ("BW:MODE", "BW:STATE", "BW:MOTION", "BW:SUSPECT", "BW:ADAPT:STAGE", "BW:ADAPT:MODEL")
_FRAME = "SIM:SCENARIO:FRAME"
_DISPLACEMENT = f"SIM:{MAGNET}:DZ"
_MEASURED = ("BW:VIEW:MEASURED:X", "BW:VIEW:MEASURED:Y")
_NUMBERS = (
    *(
        f"BW:{name}"
        for name in ("MESSAGE", "ADAPT:MESSAGE", "SCORE", "REWARD", "REWARD:SIGMA", "PEAK", "STEPS")
    ),
    *(f"BW:VIEW:{name}" for name in ("Z", "X", "Y", "BAND:Z", "BAND:X", "BAND:Y")),
    *(f"SIM:{name}" for name in ("BEAM:COUNT", "SCENARIO:REWARD", "SCENARIO:LOSSES")),
    _DISPLACEMENT,
    _FRAME,
)


class Tally(NamedTuple):
    """The simulator's own account of every frame of the scenario, seen by the daemon or not."""

    frames: int = 0
    mean_reward: float = 0.0
    loss_frames: int = 0


class Envelope(NamedTuple):
    frame: int
    displacement: float  # m
    z: Array  # m
    sizes: Array  # X and Y, mm
    band_z: Array  # m
    band: Array  # the outlines of the twin's, mm
    measured: Array  # X and Y at the monitors, mm; empty without them


class Watch:
    def __init__(self, *, with_monitors: bool) -> None:
        self._measured = _MEASURED if with_monitors else ()
        self._names = (*_TEXTS, *self._measured, *_NUMBERS)
        self.tally = Tally()
        self.was_replaced = False  # someone has put another scenario, so the tally ends early
        self.first_count: int | None = None  # the machine's count in the scenario's frame 0
        self.stamps: list[tuple[float, int]] = []  # the time of each frame of the tally, and its number
        self.farthest: Envelope | None = None  # the latest with the magnet at its farthest
        self._latest: dict[str, Any] = {}

    def __enter__(self) -> Self:
        logging.getLogger("caproto").setLevel(logging.CRITICAL)  # the demo itself says when a server is gone
        self._context = Context(max_workers=1)  # one worker keeps the updates in order
        for pv in self._context.get_pvs(*self._names):
            kind = ca.ChannelType.STRING if pv.name in _TEXTS else "time"
            pv.subscribe(data_type=kind).add_callback(self._update)
        return self

    def __exit__(self, *error: object) -> None:
        self._context.disconnect(wait=False)

    @property
    def is_ready(self) -> bool:
        return len(self._latest) == len(self._names) and self.text("BW:STATE") != "HOLD"

    @property
    def frames_played(self) -> int:
        return 0 if self.first_count is None else int(self.number("SIM:BEAM:COUNT")) - self.first_count + 1

    @property
    def displacement(self) -> float:
        return self.number(_DISPLACEMENT)

    def search_again(self) -> None:
        """caproto waits ever longer between searches, and would find a slow starter late."""
        self._context.broadcaster.search_now()

    def number(self, name: str) -> float:
        return float(self._latest[name][0])

    def text(self, name: str) -> str:
        raw: bytes = self._latest[name][0] if name in _TEXTS else self._latest[name].tobytes()
        return raw.split(b"\0")[0].decode(errors="replace")

    def put(self, name: str, choice: str) -> None:
        (pv,) = self._context.get_pvs(name)
        try:
            pv.write([choice.encode()], data_type=ca.ChannelType.STRING, timeout=PUT_SECONDS)
        except ca.CaprotoError as error:
            raise RunError(f"cannot put {choice} to {name}: {error}") from None

    def _update(self, subscription: Any, response: Any) -> None:
        self._latest[subscription.pv.name] = response.data
        if subscription.pv.name == _FRAME:  # the last of a frame's updates
            self._count(int(response.data[0]), response.metadata.timestamp)

    def _count(self, frames: int, timestamp: float) -> None:
        self.was_replaced |= frames < self.tally.frames
        if self.was_replaced or not frames:
            return
        if self.first_count is None:
            self.first_count = int(self.number("SIM:BEAM:COUNT")) - frames + 1

        self.stamps.append((timestamp, frames - 1))
        self.tally = Tally(
            frames, self.number("SIM:SCENARIO:REWARD"), int(self.number("SIM:SCENARIO:LOSSES"))
        )
        if self.farthest is None or self.displacement >= self.farthest.displacement:
            self.farthest = Envelope(
                frame=frames - 1,
                displacement=self.displacement,
                z=self._arrays("BW:VIEW:Z")[0],
                sizes=self._arrays("BW:VIEW:X", "BW:VIEW:Y"),
                band_z=self._arrays("BW:VIEW:BAND:Z")[0],
                band=self._arrays("BW:VIEW:BAND:X", "BW:VIEW:BAND:Y"),
                measured=self._arrays(*self._measured),
            )

    def _arrays(self, *names: str) -> Array:
        return np.array([self._latest[name] for name in names], dtype=float)
