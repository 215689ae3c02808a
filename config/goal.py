"""What a user states as the goal. `models.goal` turns it into errors."""

from importlib.metadata import entry_points
from typing import Annotated, Self

from pydantic import Field, model_validator

from .line import Line
from .validation import KeyProblem, Lowercase, Positive, Section, suggest

ENTRY_POINTS = "beamwarden.goals"  # the group in which a site's package lists its own kinds

# By kind, its groups of keys. It needs one group at least, and takes each whole or not at all.
_TARGETS: dict[str, list[tuple[str, ...]]] = {
    "paper": [],
    "design": [],
    "twiss": [("beta_x", "alpha_x"), ("beta_y", "alpha_y")],
    "spot": [("x_rms",), ("y_rms",)],
}

Size = Annotated[float, Field(gt=0, le=0.5)]


class GoalSettings(Section):
    kind: Annotated[str, Lowercase] = "paper"
    tolerance: Annotated[float, Field(ge=1e-3, le=1)] = 0.1  # the relative error that halves the reward
    at: str | None = None  # a monitor's name, or z in m; left out, the end of the line
    beta_x: Positive | None = None
    alpha_x: float | None = None
    beta_y: Positive | None = None
    alpha_y: float | None = None
    x_rms: Size | None = None
    y_rms: Size | None = None
    settings: dict[str, float] = {}  # of a site's own kind

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        groups = _TARGETS.get(self.kind, [])
        for kind, others in _TARGETS.items():
            for key in (key for group in others for key in group):
                if kind != self.kind and getattr(self, key) is not None:
                    raise KeyProblem(f"belongs to `kind: {kind}`, not to {self.kind}", key)

        if self.settings and self.kind in _TARGETS:
            raise KeyProblem(f"is for a site's own kind of goal, not for {self.kind}", "settings")
        if self.at is not None and self.kind in _TARGETS and not groups:
            raise KeyProblem(f"has no meaning for {self.kind}, which looks at the whole line", "at")

        given = [group for group in groups if any(getattr(self, key) is not None for key in group)]
        if groups and not given:
            raise KeyProblem("needs " + ", or ".join(" and ".join(group) for group in groups), "kind")
        for key in (key for group in given for key in group):
            if getattr(self, key) is None:
                raise KeyProblem("is missing", key)
        return self

    def require_fit(self, line: Line) -> None:
        if self.kind not in _TARGETS:
            kinds = [*_TARGETS, *entry_points(group=ENTRY_POINTS).names]
            if self.kind not in kinds:
                raise KeyProblem(f"no such goal is installed; {suggest(self.kind, kinds)}", "goal", "kind")

        place = self.place(line)
        if not 0 < place <= line.length:
            raise KeyProblem(f"must lie after the start and within the line's {line.length} m", "goal", "at")
        for key in ("x_rms", "y_rms"):
            if 2 * (getattr(self, key) or 0) > line.pipe_radius:
                raise KeyProblem("such a beam is wider than the pipe; sizes are in metres", "goal", key)

    def place(self, line: Line) -> float:
        """The z that `at` names, m."""
        if self.at is None:
            return line.length
        for monitor in line.monitors:
            if monitor.name.lower() == self.at.lower():
                return monitor.z
        try:
            return float(self.at)
        except ValueError:
            hint = suggest(self.at, line.monitor_names) if line.monitors else "this line has no monitors"
            raise KeyProblem(f"should be z in metres, or a monitor's name; {hint}", "goal", "at") from None
