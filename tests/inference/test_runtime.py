import gc
import os
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

import fanova_jax as fj
from fanova_jax.inference.runtime import cache_folder, computing, tidy
from fanova_jax.machine import OBJECTS_BETWEEN_COLLECTIONS


def entry(folder, name, used):
    path = folder / f"jit_{name}-0-cache"
    path.write_bytes(zlib.compress(bytes(1000), 0))
    os.utime(path, (used, used))
    return path


def test_the_longest_unused_go_first_and_other_files_stay(tmp_path):
    paths = [entry(tmp_path, used, used) for used in (3000, 1000, 2000)]
    tidy(tmp_path)
    for used, path in zip((3000, 1000, 2000), paths, strict=True):
        os.utime(path, (used, used))
    (tmp_path / "my-cache").write_bytes(bytes(5000))
    tidy(tmp_path, largest=2100)
    assert sum(path.exists() for path in paths) == 2 and (tmp_path / "my-cache").exists()
    assert not paths[1].exists()


@pytest.mark.parametrize("length", [0, 500])
def test_an_entry_that_was_cut_short_is_deleted(tmp_path, length):
    whole, cut = entry(tmp_path, "whole", 1), entry(tmp_path, "cut", 1)
    tidy(tmp_path)
    os.truncate(cut, length)
    tidy(tmp_path)
    assert whole.exists() and not cut.exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o777, 0o770, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, mode, monkeypatch):
    monkeypatch.setenv("FANOVA_CACHE", str(tmp_path))
    tmp_path.chmod(mode)
    with pytest.warns(fj.FanovaWarning, match="others can write.*chmod go-w"):
        assert cache_folder() is None
    tmp_path.chmod(0o755)
    assert cache_folder() == tmp_path


PILOT = """
from fanova_jax.inference.runner import Runner
from fanova_jax.inference.options import Options
from fanova_jax.inference.transport.pilot import Pilot, unpiloted
from fanova_jax.inference.runtime import computing
import fanova_jax as fj
from tests.tiny import tiny_table

table = tiny_table().eval("y = (y * y) // 1")
model = fj.Anova("y ~ 1", table, over="t", unit=["g", "plot"], family="poisson")
model.simulate()
with computing():
    transported, start = unpiloted(model.latent)
    with Runner(transported, Options(chains=1)) as runner:
        pilot = Pilot(runner, transported, start)
        pilot.ask([(start, pilot.zero)])
"""


@pytest.mark.slow
def test_another_process_finds_the_programs_and_mends_a_damaged_one(tmp_path):
    def entries_after(seed):
        variables = {"FANOVA_CACHE": str(tmp_path), "PYTHONHASHSEED": seed}
        done = subprocess.run(
            [sys.executable, "-c", PILOT],
            cwd=Path(__file__).parents[2],
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        return sorted(tmp_path.glob("*-cache"))

    first = entries_after("1")
    assert any("newton" in path.name for path in first)
    os.truncate(damaged := min(first, key=os.path.getsize), 20)
    assert entries_after("2") == first and damaged.stat().st_size > 20


@pytest.mark.parametrize("youngest", [0, 700])
def test_the_garbage_collector_is_left_as_it_was(youngest):
    before = gc.get_threshold()
    try:
        gc.set_threshold(youngest, 9, 8)
        given = gc.get_threshold()
        with computing():
            assert gc.get_threshold()[0] == (youngest and OBJECTS_BETWEEN_COLLECTIONS)
        assert gc.get_threshold() == given
    finally:
        gc.set_threshold(*before)
