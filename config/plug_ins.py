"""A site's own classes. A config can name only those that an installed package lists as entry points."""

from importlib.metadata import entry_points
from typing import Annotated, Any, ClassVar, Literal

from .errors import InputError
from .validation import Lowercase, Section, suggest


class PlugIn(Section):
    entry_points: ClassVar[str]  # the group
    key: ClassVar[str]  # where it stands in a config

    kind: Annotated[str, Lowercase]
    settings: dict[str, str] = {}  # as typed

    def make(self, config: Section) -> Any:
        """The site's object, made from the whole config. Raises `InputError`."""
        installed = entry_points(group=self.entry_points)
        if self.kind not in installed.names:
            hint = suggest(self.kind, installed.names) if installed else "install the package that has it"
            raise InputError(f"{self.key}: {self.kind!r} is not among the {self.entry_points}; {hint}")

        try:
            return installed[self.kind].load()(config)
        except Exception as error:  # a site's code may raise anything
            raise InputError(self.failure(error)) from error

    def failure(self, error: BaseException) -> str:
        return f"{self.key}: {self.kind!r} does not work: {error!r:.300}"


class OwnMeasurements(PlugIn):
    entry_points = "beamwarden.measurements"
    key = "machine.measurements"

    gives: Annotated[Literal["sizes", "profile"], Lowercase] = "sizes"


class OwnPolicy(PlugIn):
    entry_points = "beamwarden.policies"
    key = "controller.policy"
