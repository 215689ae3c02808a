"""Commissioning on a plant in this process, behind a PV map that may be wrong."""

import asyncio

import numpy as np

from beamwarden.config.scenario import MonitorFault, Scenario
from beamwarden.controller.commission.responses import measure_responses
from beamwarden.controller.commission.steps import plan_wiggles
from beamwarden.controller.commission.trial import Trial
from beamwarden.controller.commission.wiring import WiringSearch
from beamwarden.controller.core import Frame
from beamwarden.controller.core.limiter import Limiter
from beamwarden.models.estimation.parameters import Parameters
from beamwarden.models.goal.judge import Judge
from beamwarden.models.sensors import Sensors
from beamwarden.models.simulation.plant import Plant


class PlantRig:
    """The config's supply i is the plant's `drives[i]`, times `signs[i]`."""

    def __init__(self, config, seed, monitor_faults=()):
        self.config = config
        self.plant = Plant(config, seed=seed, profile_noise=not config.machine.monitors)
        faults = [MonitorFault(monitor=name, fault=fault) for name, fault in monitor_faults]
        self.plant.play(Scenario.model_construct(frames=10**6, monitor_faults=faults))
        self.drives = np.arange(len(config.line.names))
        self.signs = np.ones(len(config.line.names))
        self.losses = 0
        self._judge = Judge(config)

    async def frame(self):
        pulse = self.plant.pulse()
        self.losses += self._judge(pulse.true_profile).is_loss
        measured = {"sizes": pulse.sizes} if self.config.machine.monitors else {"profile": pulse.profile}
        return Frame(
            pulse.count, True, self.signs * pulse.readbacks[self.drives], **measured
        ), pulse.count / 60

    async def move(self, supply, offset):
        self.plant.setpoints[self.drives[supply]] = self.signs[supply] * (self.home[supply] + offset)

    def commission(self, dwell=10):
        """The log, the responses and the verdict."""
        self.home = self.signs * self.plant.setpoints[self.drives]
        sensors = Sensors.of(self.config)
        limiter = Limiter(self.config)
        wiggles = plan_wiggles(self.config, limiter, self.home, np.inf)
        log = asyncio.run(Trial(self, sensors, limiter, dwell).run(wiggles, lambda wiggle: None))
        responses = measure_responses(log, sensors, len(self.home))
        return log, responses, WiringSearch(Parameters(self.config, sensors), responses, self.home).verdict()
