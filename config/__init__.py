"""Typed configuration and scenario files."""

from .errors import InputError
from .scenario import Scenario, load_scenario
from .schema import Config, load_config

__all__ = ["Config", "InputError", "Scenario", "load_config", "load_scenario"]
