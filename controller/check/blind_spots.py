"""What a line's monitors cannot see, from the linear response of its design optics."""

from collections.abc import Iterator

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.estimation.parameters import Parameters
from beamwarden.models.sensors import Sensors
from beamwarden.models.sensors.size import SizeMonitors

from .findings import listed

DRIFT = 0.1  # of the mean gradient
VISIBLE = 3.0  # times the noise of one pulse, all readings together
ALIKE = 0.995  # correlation of two supplies' effects


def blind_spots(config: Config) -> Iterator[str]:
    line = config.line
    sensors = Sensors([SizeMonitors(config)])
    parameters = Parameters(config, sensors)
    references = parameters.beamline.reference
    effects = parameters.linearise(parameters.nominal, references).by_setting
    strengths = np.linalg.norm(effects, axis=0)
    names = np.array(line.names)

    is_seen = strengths * DRIFT * np.abs(references).mean() > VISIBLE
    if not is_seen.all():
        yield f"the monitors barely see {listed(names[~is_seen].tolist())} in one pulse"

    shapes = effects[:, is_seen] / strengths[is_seen]
    pairs = np.argwhere(np.triu(np.abs(shapes.T @ shapes), 1) > ALIKE)
    if len(pairs):
        confused = [" from ".join(names[is_seen][pair]) for pair in pairs]
        yield f"at one setting, the monitors cannot tell {listed(confused)}"

    for plane, letter in enumerate("xy"):
        places = sensors.places[sensors.place[sensors.channel == plane]]
        if not len(places):
            yield f"no monitor measures {letter}"
            continue
        edges = np.unique([0, *places, line.length])
        widest = int(np.diff(edges).argmax())
        yield (
            f"between monitors, the size in {letter} is the model's; "
            f"the longest such stretch is from {edges[widest]:.2f} to {edges[widest + 1]:.2f} m"
        )
