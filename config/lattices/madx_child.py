"""The script that `madx` runs. It alone loads cpymad, and it answers in two files in the working folder."""

import json
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

COLUMNS = """name keyword s l k1l k1sl angle k0l e1 e2 fint fintx hgap tilt ksi volt lag freq apertype
    aper_1 aper_2 aper_3 aper_4 betx alfx bety alfy dx dpx dy dpy""".split()  # noqa: SIM905
OPTICS = COLUMNS[-8:]
CONSTANTS = {"pi", "twopi", "e", "clight", "degrad", "raddeg"}


def describe(job: dict[str, Any]) -> dict[str, Any]:
    from cpymad import libmadx
    from cpymad.madx import Madx

    madx = Madx(libmadx=libmadx)
    madx.option(echo=False, info=False)
    for name in job["files"]:
        madx.call(name)

    known = list(dict.fromkeys([*madx.sequence, *job["lines"]]))
    chosen = [job["line"]] if job["line"] else _candidates(madx, job["lines"])
    if len(chosen) != 1 or chosen[0] not in known:
        return {"choices": known}

    optics = _initial_optics(madx, chosen[0])
    madx.input(f"beam; use, sequence={chosen[0]}; select, flag=twiss, clear;")
    madx.input('set, format="22.14g";')
    madx.select(flag="twiss", column=COLUMNS)
    madx.twiss(file="beamwarden.tfs", **(optics or {"betx": 1, "bety": 1}))

    elements = list(madx.sequence[chosen[0]].elements)
    return {
        "has_optics": bool(optics),
        "circuits": _circuits(madx, elements),
        "curvatures": {_name(one): one.h for one in elements if one.base_name == "dipedge"},
    }


def _candidates(madx: Any, lines: dict[str, bool]) -> list[str]:
    try:
        return [madx.sequence().name]  # the one in USE
    except RuntimeError:
        return [*madx.sequence, *(name for name, is_outermost in lines.items() if is_outermost)]


def _initial_optics(madx: Any, sequence: str) -> dict[str, float]:
    """Those of the script's own last TWISS, if that started where this sequence does."""
    if "twiss" not in madx.table or madx.table.twiss.name[0].split(":")[0] != f"{sequence}$start":
        return {}
    return {key: float(madx.table.twiss[key][0]) for key in OPTICS}


def _circuits(madx: Any, elements: list[Any]) -> dict[str, tuple[str, float]]:
    """For each quadrupole, the variable that its strength is proportional to, and the factor."""
    options = {_name(one): _proportions(madx, one) for one in elements}
    users = Counter(variable for factors in options.values() for variable in factors)
    # The rarest, since a variable that scales the whole line is no supply.
    return {
        name: min(factors.items(), key=lambda one: users[one[0]])
        for name, factors in options.items()
        if factors
    }


def _proportions(madx: Any, element: Any) -> dict[str, float]:
    expression = None
    if element.base_name == "quadrupole":
        expression = element.cmdpar["k1"].expr
    elif element.base_name == "multipole":
        expression = [*(element.cmdpar["knl"].expr or ()), None, None][1]
    if not expression:
        return {}

    factors = {}
    words = re.findall(r"(?<![\w.>])[a-z][\w.]*", expression)  # cpymad's expr_vars misses dotted names
    for variable in sorted({word for word in words if word in madx.globals} - CONSTANTS):
        word = rf"(?<![\w.]){re.escape(variable)}(?![\w.])"
        once, twice = (madx.eval(re.sub(word, value, expression)) for value in ("(1)", "(2)"))
        if once and abs(twice / once - 2) < 1e-9:
            factors[variable] = once
    return factors


def _name(element: Any) -> str:
    return str(element.name).split("[")[0].lower()


if __name__ == "__main__":
    answer = json.dumps(describe(json.loads(sys.argv[1])))
    Path("beamwarden.json").write_text(answer)
