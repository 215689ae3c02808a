"""Compares today's product with the facts that a release has left in tests/released."""

import dataclasses
import re

import numpy as np
import pytest


def assert_holds(now, then, place="", rel=0):
    """Everything in `then` is in `now`, which may have more keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{place}.{key}"
            assert_holds(now[key], value, f"{place}.{key}", rel)
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for i, value in enumerate(then):
            assert_holds(now[i], value, f"{place}[{i}]", rel)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=rel, abs=0), place
    else:
        assert now == then, place


def assert_serves(pvs, then):
    """Each PV keeps its type, length, access, units and enum order."""
    served = {pv.name: pv for pv in pvs}
    for name, (kind, length, writable, units, choices) in then.items():
        pv = served[name]
        assert (pv.kind, pv.length, pv.writable, pv.units) == (kind, length, writable, units), name
        assert list(pv.choices[: len(choices)]) == choices, name


def flags_of(command, words, capsys):
    with pytest.raises(SystemExit):
        command([*words, "--help"])
    return set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


def digest(value):
    """Records as JSON can hold them, with each array cut down to its shape and a checksum."""
    if dataclasses.is_dataclass(value):
        return {field.name: digest(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, list | tuple):
        return [digest(one) for one in value]
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "U":
        return {str(word): int((value == word).sum()) for word in np.unique(value)}
    weights = np.arange(1, value.size + 1)  # so that the order counts
    return [list(value.shape), float(np.nansum(weights * value.ravel().astype(float)))]
