"""Typed configuration and scenario files."""

from beamwarden.config.errors import InputError
from beamwarden.config.scenario import Scenario, load_scenario
from beamwarden.config.schema import Config, load_config

__all__ = ["Config", "InputError", "Scenario", "load_config", "load_scenario"]
