"""The commented files that `beamwarden import` writes."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from ..schema import FORMAT_VERSION

DIGITS = 12
COMMENT_COLUMN = 30
WIDTH = 110

_COMMENTS = {
    "line.points": "samples of the profile, evenly spaced, both ends included",
    "line.pipe_radius": "wherever `apertures` gives no narrower one",
    "line.max_gradient": "no supply goes beyond plus or minus this",
    "line.source": "the envelope (2 x rms) at z = 0, before dispersion; emittances are 4 x rms",
    "line.source.current": "A",
    "line.source.momentum_spread": "rms dp/p",
    "line.supplies": "low and high: what each can deliver; remove the zero if it can reverse",
    "line.magnets": "gradient = factor x its supply's; positive focuses a positive charge in x",
    "line.monitors": "each gives the rms size",
    "line.bends": "faces: pole-face angles; fringes: field integral x half gap",
    "line.bunchers": "as in  {z: 0.58, voltage: 1.3e5, frequency: 352.21e6}",
    "line.apertures": "half-widths, as in  {start: 1, end: 1.3, x: 0.04, y: 0.02}",
    "goal": 'what "tuned" means',
    "goal.kind": "or twiss, spot or paper; see docs/your-line.md",
    "goal.tolerance": "the relative error of size that halves the reward",
    "reward": "weights, used only by  kind: paper",
    "noise": "standard deviations; put in those of your own instruments",
    "noise.size": "of one sample of the profile",
    "noise.monitor": "of a monitor's rms size: this,",
    "noise.monitor_share": "and this share of the reading, in quadrature",
    "familiar": "what the policy is trained for",
    "familiar.size": "entrance X and Y: uniform within this share of nominal",
    "familiar.slope": "entrance X' and Y': uniform within this",
    "familiar.setpoint": "standard deviation of the starting setpoints about the reference",
    "training.action_range": "the policy sets each supply within this of its reference",
    "training.gain_tolerance": "errors of calibration and of position up to these are no fault",
    "limits": "check these before anything writes to real magnets",
    "limits.window": "about the reference, for a supply that is not listed below",
    "limits.step": "largest change in one write, likewise",
    "limits.walk_in": "the furthest that a supply is stepped into its window",
    "safety.readback_tolerance": "of a readback, for a supply with no `tolerance` of its own",
    "simulator.ramp_rate": "how far a simulated supply moves in one frame",
    "machine": "read the monitors, and no profile; docs/connecting.md has the PV map",
}
MONITOR_MAP = {
    "readbacks": {"pv": "QUADS:RB", "units": "T/m"},
    "monitors": {plane: {"pv": f"{{name}}:{plane.upper()}RMS", "units": "mm"} for plane in "xy"},
}


def config_text(sections: dict[str, Any], findings: Sequence[str] = ()) -> str:
    head = [
        "beamwarden configuration. SI units, and T/m for gradients, unless a key says otherwise.",
        "Keys that are left out have the defaults that `beamwarden init` shows.",
        *findings,
    ]
    lines = [part for text in head for part in _comment_lines(text)]
    text = "\n".join([*lines, f"version: {FORMAT_VERSION}", "", sections_text(sections)])
    if "machine" not in sections and sections["line"]["monitors"]:
        text += "\n" + textwrap.indent(sections_text({"machine": MONITOR_MAP}), "# ")
    return text


def sections_text(sections: dict[str, Any]) -> str:
    return "\n".join("\n".join(_block(name, value, name)) + "\n" for name, value in sections.items())


def scenario_text(supply: str) -> str:
    return f"""\
# What happens to the simulated machine. Here the supply {supply} loses a fifth of its field.
version: 1
frames: 2000
ramps:                  # linear between the points; the end values hold
  - target: {_flow(supply + ".gain")}
    points: [[200, 1], [1200, 0.8]]  # [frame, value]
# Other targets: MAGNET.gain, MAGNET.dz (m), source.x or .y (mm), .xp or .yp (mrad), .current (mA).
# For a new familiar source every 100 frames:  beam_jumps: {{every: 100}}
"""


def _comment_lines(text: str) -> list[str]:
    printable = re.sub("[^ -~]", "?", text)
    return textwrap.wrap(printable, WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _block(key: str, value: Any, path: str, depth: int = 0) -> Iterator[str]:
    """A key and its value. Entries of lists and of deep mappings take a line each."""
    indent = "  " * depth
    opens = bool(value) and (isinstance(value, list) or (isinstance(value, dict) and depth < 2))
    line = f"{indent}{_flow(key)}:" + ("" if opens else f" {_flow(value)}")
    yield f"{line:{COMMENT_COLUMN - 2}}  # {_COMMENTS[path]}" if path in _COMMENTS else line

    if opens and isinstance(value, list):
        yield from (f"{indent}  - {_flow(entry)}" for entry in value)
    elif opens:
        for name, entry in value.items():
            yield from _block(name, entry, f"{path}.{name}", depth + 1)


def _flow(value: Any) -> str:
    """In a form that any YAML reader takes for the same type."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, str):
        is_word = value.lower() in ("null", "true", "false", "yes", "no", "on", "off")
        return (
            value if re.fullmatch(r"[A-Za-z][A-Za-z0-9_./-]*", value) and not is_word else json.dumps(value)
        )
    number = f"{value or 0:.{DIGITS}g}"
    return re.sub(r"^(-?\d)e", r"\1.0e", number)
