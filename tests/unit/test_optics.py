"""Supplies, dispersion, bends, bunchers and apertures."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from beamwarden.config.line import Line
from beamwarden.models.arrays import Binning
from beamwarden.models.optics.beamline import Beamline

SOURCE = {"x": 4e-3, "y": 3e-3, "xp": 1e-3, "yp": -1e-3, "emittance_x": 8e-6, "emittance_y": 6e-6}
DISPERSION = {"momentum_spread": 2e-3, "dx": 0.3, "dpx": -0.1, "dy": -0.2, "dpy": 0.05}


def line_with(source=DISPERSION, current=0.0, **changes):
    keys = {
        "name": "test",
        "length": 4,
        "points": 401,
        "pipe_radius": 0.05,
        "max_gradient": 20,
        "particle": {"rest_energy_mev": 938.272, "kinetic_energy_mev": 3, "charge": 1},
        "source": SOURCE | source | {"current": current},
        "supplies": [{"name": "PAIR", "reference": 2.5}],
        "magnets": [
            {"name": "Q.1", "entrance": 0.3, "length": 0.1, "supply": "PAIR"},
            {"name": "Q.2", "entrance": 0.7, "length": 0.1, "supply": "pair", "factor": -1.1},
            {"name": "Q.3", "entrance": 2.2, "length": 0.2, "reference": 1.5},
        ],
        "bends": [
            {"start": 1, "end": 1.5, "radius": -2, "k1": 0.4, "faces": [-0.1, 0.2], "fringes": [0.01, 0.02]},
            {"start": 3, "end": 3.4, "radius": 3, "tilt": np.pi / 2},
        ],
        "bunchers": [{"z": 2, "voltage": 2e4, "frequency": 352e6}],
    }
    return Line(**keys | changes)


def test_magnets_follow_their_supply_by_their_factors():
    beamline = Beamline(line_with())
    assert beamline.line.names == ["PAIR", "Q.3"]
    assert beamline.nominal_case[beamline.columns.fields] == pytest.approx([2.5, -2.75, 1.5])


@pytest.mark.parametrize(("current", "tolerance"), [(0, 1e-5), (0.05, 5e-4)])
def test_both_solvers_agree_when_the_spread_is_slight(current, tolerance):
    plain = Beamline(line_with({}, current)).solve()
    slight = Beamline(line_with({"momentum_spread": 1e-9}, current)).solve()
    assert np.abs(slight - plain).max() < tolerance * np.abs(plain).max()


@pytest.mark.parametrize(("current", "tolerance"), [(0, 1e-7), (0.05, 3e-4)])
def test_dispersion_follows_the_envelope_equations(current, tolerance):
    """In a vertical combined-function bend that fills the line, against SciPy."""
    bend = {"start": 0, "end": 4, "radius": 3, "tilt": np.pi / 2, "k1": -0.05}
    magnets = [{"name": "Q", "entrance": 0, "length": 1}]
    beamline = Beamline(line_with(current=current, bends=[bend], magnets=magnets, supplies=[], bunchers=[]))
    focus = np.array([0.05, 1 / 9 - 0.05])
    drive = np.array([0, 4e-3 / 3])

    def rates(_, state):
        size, ray, size_slope, ray_slope = state.reshape(4, 2)
        total = np.hypot(size, ray)
        k = focus - 2 * beamline.perveance_per_ampere * current / (total * total.sum())
        return np.ravel(
            [size_slope, ray_slope, np.square([8e-6, 6e-6]) / size**3 - k * size, drive - k * ray]
        )

    start = [4e-3, 3e-3, 1.2e-3, -0.8e-3, 1e-3, -1e-3, -0.4e-3, 0.2e-3]
    exact = solve_ivp(rates, (0, 4), start, t_eval=beamline.z, rtol=1e-11, atol=1e-14, method="DOP853").y
    assert beamline.solve()[:2] == pytest.approx(np.hypot(exact[:2], exact[2:4]), rel=tolerance)


@pytest.mark.parametrize("current", [0, 0.05])
def test_derivatives_with_dispersion_match_differences(current):
    beamline = Beamline(line_with(current=current))
    case = beamline.nominal_case
    places = np.array([0, 0.35, 1.2, 2.6, 3.2, 4])
    beam, slopes = beamline.linearise(case, places)
    assert beam == pytest.approx(beamline.sample(case[None], places)[0], abs=2e-6)

    for i, value in enumerate(case):
        step = np.eye(len(case))[i] * 1e-5 * (abs(value) or 1)
        after, before = beamline.sample(np.array([case + step, case - step]), places)
        difference = (after - before) / (2 * step[i])
        is_coarse = not current and i == 4  # with no current, the steps are too long to show its effect well
        assert (
            np.abs(slopes[..., i] - difference).max()
            <= (0.2 if is_coarse else 3e-3) * np.abs(difference).max()
        )


def test_every_way_to_solve_shows_the_dispersion():
    beamline = Beamline(line_with())
    profile = beamline.solve()
    settings = np.tile(beamline.reference, (3, 1))
    binning = Binning(401, 20)
    assert profile[0, 0] == pytest.approx(np.hypot(4e-3, 2 * 2e-3 * 0.3))
    assert beamline.solve_batch(settings)[2] == pytest.approx(profile)
    assert beamline.solve_binned(binning, settings, beamline.source)[2] == pytest.approx(binning(profile))


def test_a_beam_that_blows_up_stays_finite():
    beamline = Beamline(line_with(current=0.05))
    case = beamline.nominal_case.copy()
    case[beamline.columns.fields] = 900
    assert np.isfinite(beamline.profile(case)).all()
    assert all(np.isfinite(part).all() for part in beamline.linearise(case, beamline.z))


def test_a_buncher_defocuses_both_planes_as_a_thin_gap():
    places = np.array([2 + 1e-7])
    with_gap, without = (Beamline(line_with(**keys)) for keys in ({}, {"bunchers": []}))
    after, before = (line.sample(line.nominal_case[None], places)[0, :, 0] for line in (with_gap, without))
    kick = np.pi * 2e4 / (938.272e6 * 0.080031**3 * 0.85168)  # pi q V / (m c² (beta gamma)³ wavelength)
    assert (after[2:] - before[2:]) / before[:2] == pytest.approx([kick, kick], rel=1e-3)


def test_the_narrowest_aperture_holds_and_a_thin_one_meets_the_grid():
    apertures = [
        {"start": 1, "end": 2, "x": 0.03, "y": 0.01},
        {"start": 1.503, "end": 1.503, "x": 0.005, "y": 0.02},
    ]
    beamline = Beamline(line_with(apertures=apertures))
    widths = beamline.aperture(beamline.z)
    assert widths[:, [99, 100, 150, 151, 201]].T.tolist() == [
        [0.05, 0.05],
        [0.03, 0.01],
        [0.005, 0.01],
        [0.03, 0.01],
        [0.05, 0.05],
    ]


def test_soft_edges_keep_the_strength_of_thin_magnets_and_of_those_at_the_ends():
    magnets = [
        {"name": "A", "entrance": 0, "length": 0.1, "reference": 2},
        {"name": "B", "entrance": 1, "length": 0.01, "reference": -15},
        {"name": "C", "entrance": 3.9, "length": 0.1, "reference": 2},
    ]
    line = line_with(magnets=magnets, supplies=[])
    assert Beamline(line, soft_edge=0.025).solve()[:, -1] == pytest.approx(
        Beamline(line).solve()[:, -1], rel=1e-3
    )
