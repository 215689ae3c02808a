"""The base of every schema, and errors that name file, line and cause."""

import difflib
import re
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from .errors import InputError
from .reader import Document, KeyPath

MAX_PROBLEMS_SHOWN = 30


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class KeyProblem(ValueError):  # noqa: N818
    """Raised by a validator that spans keys, to say which key below it is at fault."""

    def __init__(self, cause: str, *keys: str | int) -> None:
        super().__init__(cause)
        self.keys = keys


def _number_from_text(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _whole_from_text(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.000", value):
        raise ValueError(f"{value} is ambiguous; write {value[:-4]} or {value.replace('.', '')}")
    return _number_from_text(value)


Whole = Annotated[int, BeforeValidator(_whole_from_text)]  # accepts 8e3
Count = Annotated[Whole, Field(ge=1, le=10**9)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Lowercase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)

S = TypeVar("S", bound=Section)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The tail of a message about an unknown word."""
    by_folded = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower(), by_folded, n=1):
        return f"did you mean {by_folded[close[0]]!r}?"
    shown = list(by_folded.values())
    return "expected one of " + ", ".join(shown[:24]) + (", ..." if len(shown) > 24 else "")


def require_version(document: Document, newest: int) -> None:
    """Checked first, because a newer file would otherwise fail on its new keys."""
    version = _number_from_text(document.data.get("version", 1))
    if isinstance(version, float) and version > newest:
        raise InputError(
            f"{document.place(('version',))}: format version {version:g} is newer than this beamwarden, "
            f"which reads up to version {newest}; upgrade beamwarden"
        )


def validate(schema: type[S], data: dict[str, Any], document: Document, context: Any = None) -> S:
    try:
        return schema.model_validate(data, context=context)
    except ValidationError as error:
        details = error.errors()
    problems = [_describe(schema, detail, document) for detail in details[:MAX_PROBLEMS_SHOWN]]
    hidden = len(details) - MAX_PROBLEMS_SHOWN
    raise InputError("\n".join(problems + [f"and {hidden} more"] * (hidden > 0)))


def _describe(schema: type[Section], detail: Any, document: Document) -> str:
    keys: KeyPath = detail["loc"]
    raised = detail.get("ctx", {}).get("error")
    given = f"{detail['input']!r:.60}"
    if detail["type"] == "extra_forbidden" and str(keys[-1])[:1].isdigit() and detail["input"] is None:
        cause = "a comma ends a value here; write numbers with a decimal point and no commas"
    elif detail["type"] == "extra_forbidden":
        cause = f"unknown key; {suggest(str(keys[-1]), _keys_of(schema, keys[:-1]))}"
    elif detail["type"] == "missing":
        cause = "is missing"
    elif isinstance(raised, ValueError):
        keys = (*keys, *getattr(raised, "keys", ()))
        cause = str(raised)
    elif detail["input"] is None:
        cause = "has no value"
    elif detail["type"] == "model_type":
        cause = f"expected 'key: value' entries, got {given}"
    elif detail["type"] in ("float_parsing", "int_parsing"):
        cause = f"should be a valid number, without units or commas, got {given}"
    elif detail["type"] == "string_pattern_mismatch" and (odd := re.search("[^!-~]", detail["input"])):
        cause = f"should be ASCII without spaces, but {given} holds {odd.group()!a}"
    else:
        cause = f"{detail['msg'].removeprefix('Input ')}, got {given}"
    name = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
    return f"{document.place(keys)}: {name}: {cause}"


def _keys_of(schema: type[Section], keys: KeyPath) -> list[str]:
    for key in keys:
        if key in schema.model_fields:  # others are list indices and magnet names
            schema = _section_in(schema.model_fields[str(key)].annotation) or schema
    return list(schema.model_fields)


def _section_in(annotation: Any) -> type[Section] | None:
    if not get_args(annotation):
        return annotation if isinstance(annotation, type) and issubclass(annotation, Section) else None
    return next(filter(None, map(_section_in, get_args(annotation))), None)
