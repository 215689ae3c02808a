"""Recordings of the monitors' sizes."""

import contextlib

import numpy as np
import pytest

from beamwarden.config import InputError, load_config
from beamwarden.models.store.recording import Recording, load_recording, save_recording

CONFIG = load_config()
SIZES = np.where(np.arange(60) % 7, 2e-3, np.nan).reshape(3, 2, 10)
RECORDING = Recording(SIZES, np.ones((3, 22)), np.array([4, 5, 9]))


def test_a_recording_opens_whole_and_a_damaged_one_never_crashes(tmp_path):
    path = tmp_path / "sizes.npz"
    save_recording(path, RECORDING, CONFIG)
    np.testing.assert_equal(load_recording(path, CONFIG), RECORDING)

    saved = path.read_bytes()
    rng = np.random.default_rng(0)
    for place in rng.integers(len(saved), size=150):
        path.write_bytes(saved[:place])
        with pytest.raises(InputError):
            load_recording(path, CONFIG)

        path.write_bytes(saved[:place] + bytes([saved[place] ^ 0xFF]) + saved[place + 1 :])
        with contextlib.suppress(InputError):
            np.testing.assert_equal(load_recording(path, CONFIG).measured, SIZES)


@pytest.mark.parametrize(("good", "bad"), [(b"4000), }", b"4000), |"), (b"'<f4'", b"',f4'")])
def test_damage_in_the_header_of_a_long_array_is_refused(tmp_path, good, bad):
    path = tmp_path / "profiles.npz"
    save_recording(path, Recording(np.ones((1, 4, 4000))), CONFIG)
    path.write_bytes(path.read_bytes().replace(good, bad))
    with pytest.raises(InputError, match="not a readable recording"):
        load_recording(path, CONFIG)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 3}, "version 3 is newer"),
        ({"monitors": ["A"] * 10}, "its monitors are A, A"),
        ({"readbacks": np.ones((2, 22))}, "differ in number"),
        ({"sizes": np.ones((3, 10, 2))}, r"expected sizes of shape \(n, 2, 10\)"),
    ],
)
def test_a_foreign_recording_is_refused_with_its_cause(tmp_path, changes, cause):
    np.savez(
        tmp_path / "other.npz", **{"version": 2, "sizes": SIZES, "readbacks": np.ones((3, 22))} | changes
    )
    with pytest.raises(InputError, match=cause):
        load_recording(tmp_path / "other.npz", CONFIG)
