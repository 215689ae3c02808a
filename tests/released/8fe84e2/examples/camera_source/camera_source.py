"""A site's own source of measurements: a camera server that sends a line of JSON for each pulse.

{"pulse": 17, "x_mm": [3.1, null, ...], "y_mm": [2.4, 2.9, ...]}
"""

import json
import socket

import numpy as np

from beamwarden.controller.measurements import Measurement

SILENCE = 10  # s, after which it connects anew


class CameraSource:
    def __init__(self, config):
        settings = config.machine.measurements.settings
        self._address = (settings["host"], int(settings["port"]))
        self._pulses = self._listen()

    def read(self):
        try:
            return next(self._pulses)
        except Exception:
            self._pulses = self._listen()
            raise

    def _listen(self):
        with socket.create_connection(self._address, SILENCE) as server, server.makefile() as lines:
            for line in lines:
                pulse = json.loads(line)
                sizes = np.array([pulse["x_mm"], pulse["y_mm"]], dtype=float)  # null becomes NaN
                yield Measurement(pulse["pulse"], 1e-3 * sizes)
        raise ConnectionError("the camera server has hung up")
