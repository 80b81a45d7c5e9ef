import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference answers, which lies beside the clone."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data in ../shared/data are absent")
    return SHARED


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield
