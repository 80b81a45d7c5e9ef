import gc
import os
from importlib.metadata import version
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
# Later versions lack the older code generator, which takes half the time.
COMPILES_QUICKLY = version("jaxlib").startswith("0.10.")


def pytest_configure(config):
    """The quick tests' time goes into compiling, so they skip the optimiser. The others keep it."""
    # Tracing makes many objects, and the default would search them for cycles over and over.
    gc.set_threshold(50_000, 20, 100)
    if config.option.markexpr.startswith("not slow"):
        flags = "--xla_backend_optimization_level=0"
        if COMPILES_QUICKLY:
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)
        # Each worker has one core, and idle BLAS threads would spin on the other's.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("dear") and not COMPILES_QUICKLY:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference answers, which lies beside the clone."""
    if not SHARED.exists():
        pytest.skip("the real data and reference answers in ../shared are absent")
    for part in ("data", "reference"):
        assert (SHARED / part).is_dir(), f"../shared is here, but without its {part}"
    return SHARED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where ../shared exists, a test that reads it may not skip."""
    report = yield
    skipped = report.skipped and not hasattr(report, "wasxfail")  # an expected failure has run
    if skipped and SHARED.exists() and "shared" in item.fixturenames:
        report.outcome, report.longrepr = "failed", f"Skipped beside ../shared: {report.longrepr}"
    return report


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def never_stack(monkeypatch):
    """Models built meanwhile are sampled as those are that cannot be stacked."""
    monkeypatch.setattr("fanova_jax.effects.stacked.planning.plan_stacking", lambda *_: None)


@pytest.fixture
def always_balance(monkeypatch, never_stack):
    """Models built meanwhile are balanced, though small ones would not repay it."""
    for name in ("DEAR_FLOPS", "STEP_COST"):
        monkeypatch.setattr(f"fanova_jax.effects.gaussian.planning.{name}", 0)
