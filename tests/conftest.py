from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tilestream.demo.files import write_scene

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The real imagery that lies beside a checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real imagery in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def harbour(tmp_path_factory):
    """A small copy of the demo's scene, with `truth.tif` beside it."""
    folder = tmp_path_factory.mktemp("harbour")
    write_scene(folder / "scene.tif", folder / "truth.tif", 640)
    return folder / "scene.tif"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"
