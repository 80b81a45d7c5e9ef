import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import fanova_jax as fj
from fanova_jax.inference.checkpoint import remove_checkpoint
from fanova_jax.inference.fingerprints import fingerprint
from fanova_jax.inference.runner import Runner
from fanova_jax.kernels import Circle, Matern, SquaredExponential, Wendland
from tests.tiny import SETTINGS, all_draws, tiny_model

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")

# Stops within the step that it is told, and waits there to be killed.
DOOMED = """
import sys
from fanova_jax.inference.chains import Runner
from tests.tiny import SETTINGS, tiny_model

def compute(runner, *arguments, real=Runner._compute):
    if runner.journal.count == int(sys.argv[2]):
        print("running", flush=True)
        sys.stdin.read()
    return real(runner, *arguments)

Runner._compute = compute
tiny_model().fit(checkpoint=sys.argv[1], **SETTINGS)
"""


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the steps that were really run."""
    steps, real = [], Runner._compute

    def compute(runner, *arguments):
        steps.append(runner.journal.count if runner.journal else None)
        return real(runner, *arguments)

    monkeypatch.setattr(Runner, "_compute", compute)
    return steps


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_draws(tmp_path, computed):
    unbroken = all_draws(tiny_model().fit(**SETTINGS))
    total = len(computed)
    computed.clear()
    with subprocess.Popen(
        [sys.executable, "-c", DOOMED, str(tmp_path), str(total - 2)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "random"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        assert process.stdout.readline() == "running\n"
        process.kill()
    resumed = tiny_model().fit(checkpoint=tmp_path, **SETTINGS)
    assert process.returncode != 0 and computed == [total - 2, total - 1, total]
    np.testing.assert_array_equal(all_draws(resumed), unbroken)


def test_damaged_steps_are_made_again(tmp_path, computed):
    whole = all_draws(tiny_model().fit(checkpoint=tmp_path, **SETTINGS))
    cut, blank, flipped = (tmp_path / f"{step:06d}.npz" for step in (2, 5, 9))
    cut.write_bytes(cut.read_bytes()[:500])
    blank.write_bytes(bytes(4096))
    data = flipped.read_bytes()
    flipped.write_bytes(data[:999] + bytes([data[999] ^ 1]) + data[1000:])
    computed.clear()
    again = all_draws(tiny_model().fit(checkpoint=tmp_path, **SETTINGS))
    assert computed == [2, 5, 9] and np.array_equal(again, whole)


def test_a_checkpoint_of_anything_else_is_refused(tmp_path, computed):
    tiny_model().fit(checkpoint=tmp_path, **SETTINGS)
    computed.clear()
    for model, more in [
        (tiny_model(1), {}),
        (tiny_model(), {"seed": 1}),
        (tiny_model(), {"draws": 24}),
    ]:
        with pytest.raises(fj.InputError, match="belongs to other data"):
            model.fit(checkpoint=tmp_path, **SETTINGS | more)
    assert computed == []


def test_the_fingerprint_tells_classes_and_settings_apart():
    kernels = [
        SquaredExponential(1.0, 2.0),
        Wendland(1.0, 2.0),
        Wendland(1.0, 2.0, Circle(12)),
        Wendland(1.0, 2.0, Circle(24)),
        Matern(scale=dist.HalfNormal(1.0)),
        Matern(scale=dist.HalfCauchy(1.0)),
        Matern(scale=dist.Gamma(1.0, 2.0)),
        Matern(scale=dist.Gamma(2.0, 1.0)),
    ]
    assert len(set(map(fingerprint, kernels))) == len(kernels)


def test_the_fingerprint_ignores_the_order_in_which_numpyro_flattens(monkeypatch):
    prior = dist.LogNormal(0.3, 2.0)
    before = fingerprint(prior)
    for name in ("gather_pytree_data_fields", "gather_pytree_aux_fields"):
        real = getattr(dist.Distribution, name).__func__
        backwards = classmethod(lambda cls, real=real: real(cls)[::-1])
        monkeypatch.setattr(dist.Distribution, name, backwards)
    assert fingerprint(prior) == before


def test_a_users_files_are_neither_taken_for_a_checkpoint_nor_removed_with_one(tmp_path):
    (tmp_path / "000001.npz").write_text("mine")
    for place in (tmp_path, tmp_path / "000001.npz", tmp_path / "000001.npz" / "inner"):
        with pytest.raises(fj.InputError, match="no checkpoint|Cannot write"):
            tiny_model().fit(checkpoint=place, **SETTINGS)
    remove_checkpoint(tmp_path)
    tiny_model().fit(checkpoint=tmp_path / "steps", **SETTINGS)
    (tmp_path / "steps" / "notes.txt").write_text("mine")
    remove_checkpoint(tmp_path / "steps")
    assert {path.name for path in tmp_path.rglob("*")} == {"000001.npz", "steps", "notes.txt"}
