"""The IOC of `supply_ioc`, with records that are set up as its one JSON argument says.

    outputs, setpoints   by supply: what it delivers at the start, and what autosave gave its setpoint
    longout              a supply whose setpoint is in mT/m, with a display range and no drive limits
    long_name            a supply whose setpoint is LONG_NAME

Q01:JUMP is the largest change that the output of Q01 has made at once.
"""

import json
import sys

import supply_ioc

LONG_NAME = "A_SETPOINT_WITH_A_NAME_AS_LONG_AS_EPICS_BASE_ALLOWS_".ljust(60 - len("LAB:"), "X")


def add_supply(builder, name, value):
    options = json.loads(sys.argv[1])
    delivered = options.get("outputs", {}).get(name, value)
    saved = options.get("setpoints", {}).get(name, delivered)

    output = builder.aOut(f"{name}:OUT", initial_value=delivered, FLNK=f"LAB:{name}:JUMP")
    largest = "C:=MAX(C,ABS(A-B));B:=A;C"
    builder.records.calc(f"{name}:JUMP", INPA=f"LAB:{name}:OUT NPP", B=delivered, CALC=largest)
    builder.records.calc(f"{name}:MON", INPA=f"LAB:{name}:OUT CPP", CALC="A")

    to_output = f"LAB:{name}:OUT PP"
    if options.get("longout") == name:
        builder.records.calcout(f"{name}:SCALE", CALC="A/1000", OUT=to_output)
        to_scale = f"LAB:{name}:SCALE.A PP"
        builder.records.longout(f"{name}:SET", VAL=round(1000 * saved), LOPR=0, HOPR=100, OUT=to_scale)
    else:
        record = LONG_NAME if options.get("long_name") == name else f"{name}:SET"
        builder.records.ao(record, VAL=saved, DRVL=-8, DRVH=8, OUT=to_output)
    return output


if __name__ == "__main__":
    supply_ioc.serve(add_supply)
