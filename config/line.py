"""The nominal beamline: geometry, particle and incoming beam. SI units unless a name says otherwise."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from .elements import (
    MAX_RADIUS,
    MIN_RADIUS,
    Aperture,
    Bend,
    Buncher,
    Gradient,
    Magnet,
    Monitor,
    Radius,
    Supply,
)
from .names import RESERVED, pv_name
from .validation import KeyProblem, NonNegative, Section, Whole, suggest

__all__ = ["MAX_RADIUS", "MIN_RADIUS", "Bend", "Line", "Magnet", "Monitor", "Particle", "Source", "Supply"]

MAX_POINTS = 100_000
MAX_MAGNETS = 500
MAX_SLOPE = 0.5  # rad; these bounds catch values given in mrad or mA
MAX_CURRENT = 2.0  # A
LIGHT_SPEED = 299_792_458.0  # m/s

Slope = Annotated[float, Field(ge=-MAX_SLOPE, le=MAX_SLOPE)]
Dispersion = Annotated[float, Field(ge=-1000, le=1000)]
Emittance = Annotated[float, Field(ge=1e-14, le=1e-2)]


class Particle(Section):
    rest_energy_mev: Annotated[float, Field(ge=0.1, le=1e6)]
    kinetic_energy_mev: Annotated[float, Field(ge=1e-4, le=1e7)]
    charge: float

    @model_validator(mode="after")
    def _is_charged(self) -> Self:
        if not 0.1 <= abs(self.charge) <= 200:
            raise KeyProblem("counts elementary charges, such as 1 or -1", "charge")
        return self

    @property
    def gamma(self) -> float:
        return 1 + self.kinetic_energy_mev / self.rest_energy_mev

    @property
    def beta_gamma(self) -> float:
        return math.sqrt(self.gamma**2 - 1)

    @property
    def rest_volts(self) -> float:
        return self.rest_energy_mev * 1e6 / abs(self.charge)

    @property
    def rigidity(self) -> float:
        """In T m."""
        return self.beta_gamma * self.rest_volts / LIGHT_SPEED

    @property
    def gradient_per_k1(self) -> float:
        """T/m for each 1/m2. A positive k1 focuses in x, whatever the charge."""
        return math.copysign(self.rigidity, self.charge)


class Source(Section):
    """The envelope at z = 0. Dispersion adds to these sizes and slopes."""

    x: Radius
    y: Radius
    xp: Slope
    yp: Slope
    current: Annotated[float, Field(ge=0, le=MAX_CURRENT)]
    emittance_x: Emittance
    emittance_y: Emittance
    momentum_spread: Annotated[float, Field(ge=0, le=0.1)] = 0.0  # rms dp/p
    dx: Dispersion = 0.0  # m for each unit of dp/p
    dpx: Dispersion = 0.0
    dy: Dispersion = 0.0
    dpy: Dispersion = 0.0


class Line(Section):
    name: str
    length: Annotated[float, Field(gt=0, le=10_000)]
    points: Annotated[Whole, Field(ge=100, le=MAX_POINTS)]
    pipe_radius: Radius
    max_gradient: Annotated[Gradient, Field(gt=0)]
    particle: Particle
    source: Source
    magnets: Annotated[list[Magnet], Field(min_length=1, max_length=MAX_MAGNETS)]
    supplies: list[Supply] = []  # those that magnets name; `every_supply` has the others too
    monitors: list[Monitor] = []
    bends: list[Bend] = []
    bunchers: list[Buncher] = []
    apertures: list[Aperture] = []  # where the pipe is narrower than pipe_radius
    space_charge: list[tuple[NonNegative, Annotated[float, Field(ge=0, le=1)]]] = []

    @model_validator(mode="after")
    def _supplies_feed_magnets(self) -> Self:
        listed = [supply.name for supply in self.supplies]
        for i, magnet in enumerate(self.magnets):
            if magnet.supply and magnet.supply.lower() not in map(str.lower, listed):
                hint = suggest(magnet.supply, listed) if listed else "list it in line.supplies"
                raise KeyProblem(f"this line has no supply {magnet.supply!r}; {hint}", "magnets", i, "supply")

        used = {magnet.supply.lower() for magnet in self.magnets}
        for i, name in enumerate(listed):
            if name.lower() not in used:
                raise KeyProblem(f"no magnet has `supply: {name}`", "supplies", i)
        return self

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        """Also inside PV names. A supply may share its name with its only magnet."""
        taken = set(RESERVED)

        def take(name: str, *keys: str | int) -> None:
            if pv_name(name).lower() in taken:
                raise KeyProblem(f"the name {name!r} is already taken", *keys)
            taken.add(pv_name(name).lower())

        for i, magnet in enumerate(self.magnets):
            take(magnet.name, "magnets", i)
        for i, monitor in enumerate(self.monitors):
            take(monitor.name, "monitors", i)

        for i, supply in enumerate(self.supplies):
            name = supply.name.lower()
            fed = [magnet.name.lower() for magnet in self.magnets if magnet.supply.lower() == name]
            is_repeated = any(earlier.name.lower() == name for earlier in self.supplies[:i])
            if fed != [name] or is_repeated:
                take(supply.name, "supplies", i)
        return self

    @model_validator(mode="after")
    def _strengths_are_in_reach(self) -> Self:
        for key in ("magnets", "supplies"):
            for i, own in enumerate(getattr(self, key)):
                if abs(own.reference) > self.max_gradient:
                    raise KeyProblem(f"is beyond max_gradient, {self.max_gradient}", key, i, "reference")
        return self

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        for i, magnet in enumerate(self.magnets):
            if magnet.end > self.length + 1e-9:
                raise KeyProblem(f"{magnet.name} ends beyond the line's {self.length} m", "magnets", i)
        for i, monitor in enumerate(self.monitors):
            if monitor.z > self.length:
                raise KeyProblem(f"{monitor.name} is beyond the line's {self.length} m", "monitors", i)
        for i, bend in enumerate(self.bends):
            if not bend.start < bend.end <= self.length:
                raise KeyProblem("needs start < end <= the line's length", "bends", i)
        for i, buncher in enumerate(self.bunchers):
            if buncher.z > self.length:
                raise KeyProblem(f"is beyond the line's {self.length} m", "bunchers", i, "z")
        for i, aperture in enumerate(self.apertures):
            if not aperture.start <= aperture.end <= self.length:
                raise KeyProblem("needs start <= end <= the line's length", "apertures", i)
            if max(aperture.x, aperture.y) > self.pipe_radius:
                raise KeyProblem(f"is wider than pipe_radius, {self.pipe_radius:g} m", "apertures", i)

        if any(a[0] >= b[0] for a, b in pairwise(self.space_charge)):
            raise KeyProblem("z must increase from one entry to the next", "space_charge")
        if max(self.source.x, self.source.y) >= self.pipe_radius:
            raise KeyProblem("the incoming beam is wider than the pipe; sizes are in metres", "source")
        return self

    @property
    def is_dispersive(self) -> bool:
        """Whether the momentum spread widens the beam anywhere."""
        source = self.source
        return bool(
            source.momentum_spread and (self.bends or source.dx or source.dpx or source.dy or source.dpy)
        )

    @property
    def every_supply(self) -> list[Supply]:
        """In the order of the setpoints, which is that of their first magnets."""
        listed = {supply.name.lower(): supply for supply in self.supplies}
        return [
            listed[magnet.supply.lower()]
            if magnet.supply
            else Supply.model_construct(name=magnet.name, device=magnet.device, reference=magnet.reference)
            for magnet, *_ in self.magnets_by_supply
        ]

    @property
    def magnets_by_supply(self) -> list[list[Magnet]]:
        """The magnets of each supply, in the order of the setpoints."""
        groups: dict[str, list[Magnet]] = {}
        for magnet in self.magnets:
            groups.setdefault(magnet.supply_name.lower(), []).append(magnet)
        return list(groups.values())

    @property
    def names(self) -> list[str]:
        """Of the supplies, in the order of the setpoints."""
        return [supply.name for supply in self.every_supply] if self.supplies else self.magnet_names

    @property
    def magnet_names(self) -> list[str]:
        return [magnet.name for magnet in self.magnets]

    @property
    def monitor_names(self) -> list[str]:
        return [monitor.name for monitor in self.monitors]

    @property
    def references(self) -> list[float]:
        """The reference tune, T/m."""
        return [own.reference for own in (self.every_supply if self.supplies else self.magnets)]

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The lowest and highest setpoint that each supply can deliver, T/m."""
        reach = self.max_gradient
        return [(max(supply.low, -reach), min(supply.high, reach)) for supply in self.every_supply]

    def magnet_index(self, name: str) -> int:
        """Position of this supply among the setpoints, whatever the letter case."""
        for i, own in enumerate(self.names):
            if own.lower() == name.lower():
                return i
        for magnet in self.magnets:
            if magnet.name.lower() == name.lower():
                raise ValueError(f"{magnet.name} is fed by the supply {magnet.supply}; name that")
        raise ValueError(f"this line has no magnet {name!r}; {suggest(name, self.names)}")

    def require_known(self, supplies: Iterable[str], *keys: str) -> None:
        """For the names that a config lists under these keys."""
        for name in supplies:
            try:
                self.magnet_index(name)
            except ValueError as error:
                raise KeyProblem(str(error), *keys, name) from None
