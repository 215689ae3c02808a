import os
import socket

import pytest
from lab import Lab, free_port, loopback_variables

# Before any test or child can reach EPICS: none of the user's variables, and nothing but loopback.
for name in [name for name in os.environ if name.startswith("EPICS_")]:
    del os.environ[name]
os.environ.update(loopback_variables(free_port()))
os.environ.setdefault("OMP_NUM_THREADS", "1")

# EPICS base starts a caRepeater that outlives the tests, unless it finds the repeater's port taken.
_repeater = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
_repeater.bind(("127.0.0.1", free_port()))
os.environ["EPICS_CA_REPEATER_PORT"] = os.environ["EPICS_CAS_BEACON_PORT"] = str(_repeater.getsockname()[1])


def pytest_unconfigure():
    _repeater.close()


def _open_lab(folder):
    lab = Lab(folder)
    yield lab
    lab.close()


@pytest.fixture
def lab(tmp_path):
    yield from _open_lab(tmp_path)


@pytest.fixture(scope="module")
def module_lab(tmp_path_factory):
    """One lab for a whole file, whose tests can then share running processes."""
    yield from _open_lab(tmp_path_factory.mktemp("lab"))
