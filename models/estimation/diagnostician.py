"""Choose among the explanations of a profile, and put the choice into words."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.scenario import MAX_GAIN, SOURCE_RANGES
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import CHANNELS, Array
from beamwarden.models.familiar import source_reach

from .balance import Balance, Mesh
from .fitting import GAIN, SHIFT, Fit, Fitter

_EVIDENCE = 22.0  # fall in chi-square that makes a fault; about three tolerances where noise is small
_OUTLIER = 6.0  # standard errors
_SOURCE_MARGIN = 4.5  # standard errors beyond the familiar regime
_MOVE_HANDICAP = 6.0  # chi-square; a move is picked from many places, so it must fit better than a gain
_SCANNED, _REFINED = 8, 3  # magnets that are tried everywhere, and then fitted in full
_SOURCE_WORDS = (("X", "mm"), ("Y", "mm"), ("X'", "mrad"), ("Y'", "mrad"), ("current", "mA"))


class Diagnosis(NamedTuple):
    """The one fault that explains a profile.

    | kind    | element                               | size                                   |
    | moved   | the magnet's name                     | m downstream                           |
    | gain    | the magnet's name                     | true field over readback, less 1       |
    | source  | `source.x`, ..., `source.current`     | departure from nominal, in m, rad or A |
    | none    | None: the model fits                  | None                                   |
    | unknown | None: no single fault fits            | None                                   |
    """

    text: str  # at most 39 ASCII characters, to fit an EPICS string
    kind: Literal["moved", "gain", "source", "none", "unknown"]
    element: str | None = None
    size: float | None = None
    z: float | None = None  # m at which the beam departs from the model


_NONE, _UNKNOWN = Diagnosis("none", "none"), Diagnosis("unknown", "unknown")


class Diagnostician:
    """Explains profiles of one line. It keeps no state between them, so any thread may call it."""

    def __init__(self, config: Config) -> None:
        self._config, self._mesh = config, Mesh(config)

    def explain(self, profile: ArrayLike, readbacks: ArrayLike) -> Diagnosis:
        """From a profile (4, points) in m and rad, and readbacks in T/m. Unusable numbers give "unknown"."""
        try:
            with np.errstate(all="raise", under="ignore"):
                return self._explain(np.asarray(profile, dtype=float), np.asarray(readbacks, dtype=float))
        except (ArithmeticError, RuntimeError, ValueError):  # so wild that the fit overflows or is singular
            return _UNKNOWN

    def _explain(self, profile: Array, readbacks: Array) -> Diagnosis:
        mesh = self._mesh
        if profile.shape != (CHANNELS, len(mesh.z)) or readbacks.shape != mesh.lengths.shape:
            return _UNKNOWN
        if not (np.isfinite(profile).all() and np.isfinite(readbacks).all()):
            return _UNKNOWN
        balance = Balance(mesh, profile)
        if not balance.is_envelope or np.mean(balance.weights.any(axis=0)) < 0.5:
            return _UNKNOWN
        equations = int(np.count_nonzero(balance.weights))
        fitter = Fitter(mesh, balance, readbacks)
        if _is_sound(fitter.nominal, equations):
            return self._source_change(profile, fitter.nominal) or _NONE
        fit, diagnosis = self._best_magnet_fault(fitter)
        if not _is_sound(fit, equations):
            return _UNKNOWN._replace(z=self._first_departure(fitter.nominal))
        return _UNKNOWN._replace(z=0.0) if self._source_change(profile, fit) else diagnosis

    def _best_magnet_fault(self, fitter: Fitter) -> tuple[Fit, Diagnosis]:
        evidence = fitter.nominal.evidence
        moves = [move[1:] for move in fitter.scan(np.argsort(-evidence.max(axis=0))[:_SCANNED])[:_REFINED]]
        moves.append((int(evidence[SHIFT].argmax()), 0.0))  # a move too small for the scan to resolve
        fit, magnet = min(
            ((fitter.with_shift_free(magnet, start), magnet) for magnet, start in moves),
            key=lambda option: option[0].cost,
        )
        weak = int(evidence[GAIN].argmax())
        gain_fit = fitter.with_gain_free(weak)
        error = float(gain_fit.errors[GAIN, weak])
        names, entrances = self._config.line.names, self._mesh.entrances.tolist()
        if gain_fit.cost < fit.cost + _MOVE_HANDICAP and abs(1 + error) <= 1.1 * MAX_GAIN:
            text = f"{names[weak]} supply off by {100 * error:+.{0 if abs(error) >= 0.1 else 1}f} %"
            return gain_fit, Diagnosis(text, "gain", names[weak], error, entrances[weak])
        shift = float(fit.errors[SHIFT, magnet])
        text = f"{names[magnet]} moved {shift:+.{2 if abs(shift) >= 0.1 else 3}f} m"
        z = max(0.0, entrances[magnet] + min(shift, 0.0))
        return fit, Diagnosis(text, "moved", names[magnet], shift, z)

    def _source_change(self, profile: Array, fit: Fit) -> Diagnosis | None:
        nominal, noise, familiar = self._mesh.beamline.source, self._config.noise, self._config.familiar
        source = np.append(profile[:, 0], fit.current)
        errors = np.array([noise.size, noise.size, noise.slope, noise.slope, fit.current_error])
        reach = source_reach(nominal, familiar)
        excess = np.abs(source - nominal) / (reach + _SOURCE_MARGIN * errors + 1e-9)
        worst = int(excess.argmax())
        if excess[worst] <= 1:
            return None
        if fit.current < -_SOURCE_MARGIN * fit.current_error:
            return _UNKNOWN
        word, unit = _SOURCE_WORDS[worst]
        text, element = f"source {word} {source[worst] / MILLI:.3g} {unit}", list(SOURCE_RANGES)[worst]
        return Diagnosis(text, "source", f"source.{element}", float(source[worst] - nominal[worst]), 0.0)

    def _first_departure(self, fit: Fit) -> float | None:
        """Where the first magnet is beyond its tolerance, or the first misfit stands out."""
        mesh, misfit = self._mesh, np.abs(fit.misfit).max(axis=0)
        magnets = mesh.entrances[fit.evidence.max(axis=0) > max(_EVIDENCE, fit.evidence.max() / 100)]
        places = [*magnets, *mesh.nodes[misfit > max(_OUTLIER, misfit.max() / 10)]]
        return float(min(places)) if places else None


def _is_sound(fit: Fit, equations: int) -> bool:
    """Nothing is left but noise and errors within tolerance."""
    expected = equations + fit.errors.size
    return bool(
        fit.cost < expected + _OUTLIER * (3 * expected) ** 0.5
        and np.abs(fit.misfit).max() < _OUTLIER
        and fit.evidence.max() < _EVIDENCE
    )
