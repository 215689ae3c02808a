"""The decision core: frames and commands in, decisions out. It does no I/O and reads no clock."""

from .decision import Decision, Mode, State
from .frames import Frame
from .state_machine import Core

__all__ = ["Core", "Decision", "Frame", "Mode", "State"]
