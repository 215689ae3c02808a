"""The two processes that serve PVs."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from .machine import Prefix
from .plug_ins import OwnPolicy
from .validation import Positive, Section, Whole


class Access(Section):
    hosts: list[str] | None
    users: list[str] | None


class Simulator(Section):
    prefix: Prefix
    ramp_rate: Positive
    imperfect: bool = False
    lag: Annotated[Whole, Field(ge=0, le=100)] = 0
    access: Access


class Controller(Section):
    prefix: Prefix
    model: Path | None
    policy: OwnPolicy | None = None  # a site's own, in place of the model's
    status_rate: Annotated[float, Field(ge=1, le=1000)]
    log_megabytes: Annotated[float, Field(ge=1, le=1e6)]
    access: Access
