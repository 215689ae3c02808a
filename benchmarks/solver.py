"""The solver beside DOP853 at equal error, its batch form, and Cheetah: python benchmarks/solver.py"""

import importlib.util
import sys
import time
from pathlib import Path

import numpy as np
from hardware import describe_hardware

from beamwarden.config import load_config
from beamwarden.models.familiar import draw_setpoints
from beamwarden.models.optics.beamline import Beamline

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from scipy_envelope import integrate, relative_error

SETTINGS = 8  # on which the errors are matched
BATCH = 1024
ROUNDS = 15


def median_seconds(jobs):
    """Take the jobs in turns, so that a change of load hits them all alike. The first round warms up."""
    seconds = {name: [] for name in jobs}
    for _ in range(ROUNDS + 1):
        for name, (job, profiles) in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append((time.perf_counter() - start) / profiles)
    return {name: np.median(values[1:]) for name, values in seconds.items()}


def match_error(beamline, settings):
    """Our median error, and the tightest tolerance at which DOP853's is still no smaller."""
    exact = [integrate(beamline.line, gradients, tolerance=1e-13) for gradients in settings]

    def error(solve):
        return np.median([relative_error(solve(g), truth) for g, truth in zip(settings, exact, strict=True)])

    ours = error(beamline.solve)
    for tolerance in np.logspace(-10, -3, 29):
        theirs = error(lambda gradients, rtol=tolerance: integrate(beamline.line, gradients, tolerance=rtol))
        if theirs >= ours:
            break
    return ours, theirs, tolerance


def cheetah_jobs(beamline, settings):
    """Linear transport of the beam's moments through the same quadrupoles, with no bends or space charge."""
    import cheetah
    import torch

    def tensor(value):
        return torch.tensor(value, dtype=torch.float64)

    line, elements, z = beamline.line, [], 0.0
    for magnet in line.magnets:
        elements.append(cheetah.Drift(length=tensor(magnet.entrance - z), dtype=torch.float64))
        elements.append(cheetah.Quadrupole(length=tensor(magnet.length), dtype=torch.float64))
        z = magnet.end
    segment = cheetah.Segment([*elements, cheetah.Drift(length=tensor(line.length - z), dtype=torch.float64)])
    moments = {}
    source = line.source
    for plane, size, slope, emittance in (
        ("x", source.x, source.xp, source.emittance_x),
        ("y", source.y, source.yp, source.emittance_y),
    ):  # an edge is two standard deviations
        moments[f"sigma_{plane}"] = tensor(size / 2)
        moments[f"sigma_p{plane}"] = tensor(np.hypot(slope, emittance / size) / 2)
        moments[f"cov_{plane}p{plane}"] = tensor(size * slope / 4)
    beam = cheetah.ParameterBeam.from_parameters(**moments, dtype=torch.float64)

    def set_quadrupoles(gradients):
        for quadrupole, k in zip(
            elements[1::2], tensor(gradients.T * beamline.focus_per_gradient), strict=True
        ):
            quadrupole.k1 = k

    def end_size(gradients):
        set_quadrupoles(gradients)
        return segment.track(beam).sigma_x

    def sizes_after_each_element(gradients):
        set_quadrupoles(gradients)
        return segment.get_beam_attrs_along_segment(("sigma_x", "sigma_y"), beam)

    bare = Beamline(line.model_copy(update={"bends": []})).solve(source=[*beamline.source[:4], 0])
    theirs = 2 * float(end_size(beamline.reference))
    print(
        f"Cheetah {cheetah.__version__}: X at the end {theirs * 1e3:.5f} mm; ours {bare[0, -1] * 1e3:.5f} mm"
    )
    few = settings[:SETTINGS]
    return {
        "Cheetah, the end alone": (lambda: [end_size(gradients) for gradients in few], SETTINGS),
        "Cheetah, after each element": (lambda: [sizes_after_each_element(g) for g in few], SETTINGS),
        "Cheetah, the end alone, batch": (lambda: end_size(settings), BATCH),
    }


def main():
    config = load_config()
    beamline, line = Beamline(config.line), config.line
    settings = draw_setpoints(beamline.reference, config.familiar, np.random.default_rng(7002), BATCH)
    print(describe_hardware())
    ours, theirs, tolerance = match_error(beamline, settings[:SETTINGS])
    print(f"Error, of each channel's peak: ours {ours:.1e}; DOP853 {theirs:.1e} at rtol {tolerance:.1e}")
    out = np.empty((BATCH, 4, line.points))

    def single_calls():
        for gradients in settings:
            beamline.solve(gradients)

    jobs = {
        "single call": (single_calls, BATCH),
        "batch": (lambda: beamline.solve_batch(settings, out=out), BATCH),
        # These two also pay for the system's first touch of 131 MB.
        "single call, into new memory": (lambda: [beamline.solve(g) for g in settings], BATCH),
        "batch, into new memory": (lambda: beamline.solve_batch(settings), BATCH),
        "DOP853": (lambda: [integrate(line, g, tolerance=tolerance) for g in settings[:SETTINGS]], SETTINGS),
    }
    if importlib.util.find_spec("cheetah"):
        jobs |= cheetah_jobs(beamline, settings)
    else:
        print("Cheetah is left out; install the `peers` extra to include it.")
    seconds = median_seconds(jobs)
    for name, value in seconds.items():
        print(f"{name:32}{value * 1e6:10.1f} us a profile")
    print(f"DOP853 over single call: {seconds['DOP853'] / seconds['single call']:.0f}")
    for case in ("", ", into new memory"):
        ratio = seconds[f"single call{case}"] / seconds[f"batch{case}"]
        print(f"Batch rate over single calls{case}: {ratio:.2f}")


if __name__ == "__main__":
    main()
