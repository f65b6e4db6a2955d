import os

from mpimcom.parallel.launcher import single_threaded_blas

os.environ["OMP_NUM_THREADS"] = "1"  # or each test would take a thread for every core
single_threaded_blas()

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import mpimcom.analysis.summary  # noqa: E402
import mpimcom.coadding.sky.work  # noqa: E402
import mpimcom.coadding.stamps.work  # noqa: E402, F401
from tests.support import Runs, small_scene  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("long") and not os.environ.get("MPIMCOM_TEST_LONG"):
        pytest.skip("run by tools/test.sh --long")


@pytest.fixture(scope="session")
def written_scene(tmp_path_factory):
    return Runs.write(small_scene(), tmp_path_factory.mktemp("scene"))


@pytest.fixture
def runs(written_scene, tmp_path):
    return written_scene.within(tmp_path)


@pytest.fixture
def own_runs(written_scene, tmp_path):
    """With a copy of the inputs, for tests that change them."""
    return written_scene.within(tmp_path, copy=True)
