"""The reverse Polish expressions of Elegant's lattices."""

import math
import operator
from collections.abc import Callable

CONSTANTS = {"pi": math.pi, "c_mks": 299_792_458.0, "mev": 0.51099895}

_OF_TWO: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "pow": math.pow,
}
_OF_ONE: dict[str, Callable[[float], float]] = {
    "chs": operator.neg,
    "abs": abs,
    "sqr": lambda value: value * value,
    "rec": lambda value: 1 / value,
    "ln": math.log,
    "dtor": math.radians,
    "rtod": math.degrees,
    "dsin": lambda value: math.sin(math.radians(value)),
    "dcos": lambda value: math.cos(math.radians(value)),
    **{name: getattr(math, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan")},
}


def evaluate(expression: str, variables: dict[str, float]) -> float:
    """The top of the stack. `sto NAME` writes into `variables`. Raises `ValueError`."""
    stack: list[float] = []
    words = iter(expression.split())
    try:
        for word in words:
            if word == "sto":
                variables[next(words)] = stack[-1]
            elif word == "swap":
                stack[-2], stack[-1] = stack[-1], stack[-2]
            elif word in _OF_TWO:
                last = stack.pop()
                stack.append(_OF_TWO[word](stack.pop(), last))
            elif word in _OF_ONE:
                stack.append(_OF_ONE[word](stack.pop()))
            else:
                stack.append(variables[word] if word in variables else _number(word))
        value = stack[-1]
    except (IndexError, StopIteration):
        raise ValueError("it lacks an operand") from None
    except ArithmeticError as error:
        raise ValueError(str(error)) from None

    if not abs(value) < 1e15:
        raise ValueError(f"it gives {value}")
    return value


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise ValueError(f"{word!r:.40} is no number, variable or known operation") from None
