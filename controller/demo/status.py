"""What the demo prints while it plays."""

from collections.abc import Sequence
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from .watch import MAGNET, Watch

FRAMES_PER_LINE = 500  # where the output is no terminal
_MESSAGES = {"BW:MESSAGE": "", "BW:ADAPT:MESSAGE": "adaptation: "}  # with what is printed before each
_STATE_STYLES = {"RL": "bold blue", "ES": "bold cyan", "HOLD": "bold yellow", "FAULT": "bold red"}


def invitation(addresses: Sequence[str], *, reads_profile: bool) -> str:
    sight = (
        "the full profile of a machine that equals its model"
        if reads_profile
        else "only ten size monitors, on a machine that differs from its model"
    )
    return f"""
Try these in another terminal (without EPICS base: caproto-get, caproto-monitor and caproto-put):

  export EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST="{" ".join(addresses)}"
  caget BW:STATE BW:SCORE BW:REWARD BW:SUSPECT BW:MOTION
  caget -S BW:MESSAGE
  camonitor SIM:Q05:RB
  caput BW:MODE MONITOR    # take over; the beam is then left to itself
  caput BW:MODE AUTO       # give control back

The daemon sees {sight}.
RL, a neural network, tunes while the beam is familiar: a score under 1. Otherwise ES, a search,
does. Now {MAGNET} will slide 1 m along the line and back. Ctrl-C ends it early.
"""


class LiveStatus:
    """A panel that is redrawn in a terminal, and a line now and then elsewhere."""

    def __init__(self, watch: Watch, frames: int) -> None:
        self._watch = watch
        self._frames = frames
        self._console = Console(highlight=False, markup=False, emoji=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._told = dict.fromkeys(_MESSAGES, "")
        self._next_line = 0

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def refresh(self) -> None:
        watch = self._watch
        frame = min(watch.frames_played, self._frames)
        state = watch.text("BW:STATE")
        for name, topic in _MESSAGES.items():
            message = watch.text(name)
            if message != self._told[name]:
                self._told[name] = message
                self.say(f"frame {frame:4}  {topic}{message}")

        readings = (
            f"reward {watch.number('BW:REWARD'):.3f} +/- {watch.number('BW:REWARD:SIGMA'):.3f}  "
            f"score {watch.number('BW:SCORE'):.2f}  "
            f"widest {watch.number('BW:PEAK'):.1f} mm  {MAGNET} at {watch.displacement:+.2f} m"
        )
        writes = f"{watch.number('BW:STEPS'):.0f} writes"
        if self._console.is_interactive:
            panel = Table.grid(padding=(0, 2))
            panel.add_row()
            panel.add_row(f"frame {frame:4} of {self._frames}", ProgressBar(self._frames, frame, width=56))
            who = Text(f"{state} (mode {watch.text('BW:MODE')})", _STATE_STYLES.get(state, "bold"))
            panel.add_row(who, readings)
            panel.add_row("magnets", f"{watch.text('BW:MOTION')}; {writes} so far")
            panel.add_row("suspect", watch.text("BW:SUSPECT"))
            panel.add_row(
                "network", f"{watch.text('BW:ADAPT:MODEL')}; adaptation {watch.text('BW:ADAPT:STAGE')}"
            )
            self._live.update(panel, refresh=True)
        elif frame >= self._next_line:
            self._next_line = (frame // FRAMES_PER_LINE + 1) * FRAMES_PER_LINE
            self.say(f"frame {frame:4}  {state:5}  {readings}  {writes}  suspect: {watch.text('BW:SUSPECT')}")
