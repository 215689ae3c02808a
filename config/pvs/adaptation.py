"""The daemon's PVs that show and command adaptation."""

from enum import StrEnum

from .table import MESSAGE_BYTES, ON_CHANGE, PV, Alarm, Kind, Severity, like


class Consent(StrEnum):
    """What operators allow. In the order of the PV's choices."""

    AUTO = "AUTO"
    APPROVE = "APPROVE"
    OFF = "OFF"


class Stage(StrEnum):
    """In the order of the PV's choices."""

    IDLE = "IDLE"
    SURVEY = "SURVEY"  # never entered; it keeps its place for programs that count the choices
    TRAINING = "TRAINING"
    SHADOW = "SHADOW"  # the new policy is scored on live frames, and writes nothing
    APPROVAL = "APPROVAL"
    PROBATION = "PROBATION"  # it is the policy, until it disappoints
    BACK_OFF = "BACK_OFF"


_STAGE_ALARM = Alarm(
    "A model for the changed machine has passed its trials. Approve it to let it tune.",
    states={Stage.APPROVAL: Severity.MINOR},
)


def adaptation_pvs() -> list[PV]:
    command = PV("", "", Kind.LONG, writable=True, limits=(0, 1), initial=0)
    choice = PV("", "", Kind.ENUM, archive=ON_CHANGE)
    return [
        like(
            choice,
            "ADAPT:MODE",
            "Whether it may learn a changed machine",
            writable=True,
            choices=_names(Consent),
        ),
        like(
            choice, "ADAPT:STAGE", "How far a new model has come", choices=_names(Stage), alarm=_STAGE_ALARM
        ),
        PV("ADAPT:PROGRESS", "Of the present stage", units="%", precision=0, limits=(0, 100), initial=0),
        PV(
            "ADAPT:MESSAGE",
            "Why the stage last changed",
            Kind.TEXT,
            MESSAGE_BYTES,
            archive=ON_CHANGE,
            initial="",
        ),
        PV("ADAPT:MODEL", "The model in use", Kind.STRING, archive=ON_CHANGE, initial="original"),
        like(command, "ADAPT:APPROVE", "Put 1: let the waiting model tune"),
        like(command, "ADAPT:REVERT", "Put 1: original model, adaptation OFF"),
    ]


def _names(choices: type[StrEnum]) -> list[str]:
    return [choice.value for choice in choices]
