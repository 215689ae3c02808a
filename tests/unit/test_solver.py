import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfi
from scipy_envelope import integrate, relative_error

from beamwarden.config import load_config
from beamwarden.config.line import Line
from beamwarden.models.arrays import Binning
from beamwarden.models.goal.paper import reward
from beamwarden.models.optics.beamline import Beamline

CONFIG = load_config()
LANSCE = Beamline(CONFIG.line)
OPERATORS = [
    *(1.212, -3.633, 2.961, -3.669, 5.361, -2.884, -0.445, 0.244, -0.057, 0.000, 0.208),
    *(-2.925, 4.854, -2.454, 0.879, -2.989, 3.792, -1.834, -2.506, 4.660, -5.942, 5.277),
]


def moved(index, shift):
    return {"displacements": shift * np.eye(22)[index]}


def simple_line(source, magnet=(), **others):
    beam = {"x": 5e-3, "y": 5e-3, "xp": 0, "yp": 0, "current": 0, "emittance_x": 2e-5, "emittance_y": 2e-5}
    plain = {"name": "test", "length": 2, "points": 501, "pipe_radius": 0.05, "max_gradient": 20}
    return Line(
        **plain | others,
        particle={"rest_energy_mev": 938.272, "kinetic_energy_mev": 1, "charge": 1},
        source=beam | source,
        magnets=[{"name": "Q", "entrance": 0, "length": 2} | dict(magnet)],
    )


def random_line(rng):
    length = rng.uniform(2, 8)
    start = rng.uniform(0, length - 0.6)
    faces = {face: rng.uniform(-0.5, 0.5, 2).tolist() for face in ("entry", "exit")}
    return Line(
        name="random",
        length=length,
        points=int(rng.integers(100, 3000)),
        pipe_radius=0.03,
        max_gradient=10,
        particle={
            "rest_energy_mev": rng.uniform(900, 4000),
            "kinetic_energy_mev": rng.uniform(0.5, 5),
            "charge": rng.choice([-1.0, 1.0, 2.0]),
        },
        source=dict(
            zip(
                ("x", "y", "xp", "yp", "current", "emittance_x", "emittance_y"),
                rng.uniform([2, 2, -5, -5, 0, 0.005, 0.005], [9, 9, 5, 5, 40, 0.03, 0.03]) * 1e-3,
                strict=True,
            )
        ),
        magnets=[  # in no order, and overlapping at times
            {"name": f"Q{i}", "entrance": rng.uniform(0, length - 0.2), "length": rng.uniform(0.03, 0.2)}
            for i in range(rng.integers(1, 12))
        ],
        bends=[{"start": start, "end": start + 0.5, "radius": rng.uniform(0.6, 3), **faces}],
        space_charge=[(z, rng.uniform()) for z in np.sort(rng.uniform(0, length, 3))],
    )


def test_rigidity_and_perveance_of_the_lansce_beam():
    assert LANSCE.rigidity == pytest.approx(0.1252312, rel=1e-6)
    assert LANSCE.perveance_per_ampere * 15e-3 == pytest.approx(1.499498e-5, rel=1e-6)


# From DOP853 at rtol 1e-12: X and Y at sample 2000; X, Y, X' and Y' at the end; largest radius; reward.
@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({"gradients": OPERATORS}, "4.50957 4.41625 4.50227 4.75448 -6.55726 -12.94868 14.499 0.63469"),
        ({}, "8.36946 6.36348 12.68644 12.68413 0.01514 -0.01450 15.536 0.97358"),
        (moved(5, 0.25), "3.67445 15.65551 22.21282 14.98643 -3.42221 -3.77450 28.212 0.55651"),
        (moved(5, 1), "21.04849 48.99077 74.97573 56.91832 -10.62613 -12.37131 94.896 0.04045"),
        (moved(13, 1), "8.36946 6.36348 46.91024 19.37980 4.20168 9.29404 56.111 0.20390"),
        (
            {"source": [*LANSCE.source[:4], 45e-3]},
            "15.34331 8.21227 12.83383 13.01303 0.76910 -0.84832 17.852 0.92072",
        ),
    ],
)
def test_reference_values_of_the_lansce_line(case, expected):
    *samples, peak, score = map(float, expected.split())
    profile = LANSCE.solve(**case)
    assert np.append(profile[:2, 2000], profile[:, -1]) * 1e3 == pytest.approx(samples, abs=5e-5)
    assert profile[:2].max() * 1e3 == pytest.approx(peak, abs=1e-3)
    assert reward(profile, CONFIG) == pytest.approx(score, abs=1e-5)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_random_lattices_match_scipy(seed):
    rng = np.random.default_rng(seed)
    line = random_line(rng)
    gradients, shifts = rng.normal(0, [[2], [0.4]], (2, len(line.magnets)))  # some leave the line
    profile = Beamline(line).solve(gradients, displacements=shifts)
    assert relative_error(profile, integrate(line, gradients, shifts)) < 1e-5


def test_a_mismatched_beam_with_thin_waists_matches_scipy():
    gradients = LANSCE.reference + np.random.default_rng(3).normal(0, 1, 22)
    exact = integrate(CONFIG.line, gradients)
    assert exact[:2].min() < 0.5e-3
    assert relative_error(LANSCE.solve(gradients), exact) < 1e-5


def test_a_drift_without_current_is_a_hyperbola():
    beamline = Beamline(simple_line({"xp": -4e-3, "y": 2e-3}))
    (x, y, xp, _), z = beamline.solve(), beamline.z
    assert x == pytest.approx(np.hypot(5e-3 - 4e-3 * z, 2e-5 / 5e-3 * z), rel=1e-6)
    assert y == pytest.approx(np.hypot(2e-3, 2e-5 / 2e-3 * z), rel=1e-6)
    assert x * xp == pytest.approx(-4e-3 * (5e-3 - 4e-3 * z) + (2e-5 / 5e-3) ** 2 * z, abs=1e-10)


def test_a_long_quadrupole_without_current_follows_its_principal_rays():
    beamline = Beamline(simple_line({}))
    x, y, _, _ = beamline.solve([2.25 * beamline.rigidity])
    phase, spread = 1.5 * beamline.z, 2e-5 / 5e-3 / 1.5
    assert x == pytest.approx(np.hypot(5e-3 * np.cos(phase), spread * np.sin(phase)), rel=1e-6)
    assert y == pytest.approx(np.hypot(5e-3 * np.cosh(phase), spread * np.sinh(phase)), rel=1e-6)


def test_a_cold_round_beam_follows_the_universal_spreading_curve():
    beamline = Beamline(simple_line({"current": 0.05, "emittance_x": 1e-12, "emittance_y": 1e-12}))
    growth = beamline.solve()[0, 1:] / 5e-3
    perveance = beamline.perveance_per_ampere * 0.05
    z = 5e-3 * np.sqrt(np.pi / (2 * perveance)) * erfi(np.sqrt(np.log(growth)))
    assert z == pytest.approx(beamline.z[1:], abs=1e-5)


def test_a_beam_matched_to_a_bend_keeps_its_width():
    bend = {"start": 0, "end": 2, "radius": 5e-3**2 / 2e-5}
    assert Beamline(simple_line({}, bends=[bend])).solve()[0] == pytest.approx(5e-3, rel=1e-9)


def test_a_magnet_moves_continuously_between_samples():
    shifts = np.linspace(0, 2 * LANSCE.z[1], 21)
    steps = np.diff([LANSCE.solve(**moved(5, shift))[0, -1] for shift in shifts])
    assert steps == pytest.approx(steps.mean(), rel=0.05)


@pytest.mark.parametrize("count", [0, 1, 7, 203])
def test_a_batch_equals_single_calls(count):
    rng = np.random.default_rng(count)
    gradients, shifts = LANSCE.reference + rng.normal(0, 0.2, (count, 22)), rng.normal(0, 0.1, (count, 22))
    sources = LANSCE.source * rng.uniform(0.8, 1.2, (count, 5))
    singles = np.reshape(
        [LANSCE.solve(*case) for case in zip(gradients, sources, shifts, strict=True)], (-1, 4, 4000)
    )
    np.testing.assert_allclose(LANSCE.solve_batch(gradients, sources, shifts), singles, rtol=0, atol=1e-12)
    narrow = LANSCE.solve_batch(gradients, sources, shifts, out=np.empty(singles.shape, np.float32))
    np.testing.assert_allclose(narrow, singles, rtol=1e-6, atol=1e-12)
    binning = Binning(4000, 123)
    binned = LANSCE.solve_binned(binning, gradients, sources, shifts)
    np.testing.assert_allclose(binned, binning(singles), rtol=0, atol=1e-12)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(*(st.lists(st.floats(-reach, reach), min_size=22, max_size=22) for reach in (40, 12)))
def test_any_setting_gives_a_finite_positive_envelope(gradients, shifts):
    profile = LANSCE.solve(gradients, displacements=shifts)
    assert np.isfinite(profile).all()
    assert profile[:2].min() > 0


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"gradients": np.zeros(21)}, "gradients must have 22 values"),
        ({"gradients": np.full(22, np.nan)}, "finite"),
        ({"displacements": np.full(22, np.inf)}, "finite"),
        ({"source": [0, 5e-3, 0, 0, 0]}, "positive"),
        ({"source": [5e-3] * 4}, "source must have 5 values"),
    ],
)
def test_unusable_input_is_refused(case, cause):
    with pytest.raises(ValueError, match=cause):
        LANSCE.solve(**case)


def test_a_batch_refuses_an_output_of_the_wrong_shape():
    with pytest.raises(ValueError, match="out must be"):
        LANSCE.solve_batch(np.zeros((3, 22)), out=np.empty((2, 4, 4000)))
