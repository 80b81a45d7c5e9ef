"""Devices. No GPU is at hand, so virtual CPUs stand in, and programs are only lowered for CUDA."""

import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.inference.chains import Chains, _noises
from fanova_jax.inference.fitting import _output_drawer
from fanova_jax.inference.metropolis.kernel import Metropolis
from fanova_jax.inference.metropolis.stacked import StackedProbe
from fanova_jax.inference.nuts import Nuts, nuts_chains
from fanova_jax.inference.options import Options
from fanova_jax.inference.runner import Runner, compiled
from fanova_jax.inference.runtime import computing
from fanova_jax.inference.transport.pilot import Pilot, unpiloted
from fanova_jax.inference.transport.warmup import _start
from fanova_jax.kernels import Matern, White
from tests.inference.metropolis.test_stacked import unequal_visits
from tests.tiny import SETTINGS, all_draws, tiny_model, tiny_table

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")

ON_TWO_DEVICES = """
import sys
import numpy as np
import jax
from fanova_jax.inference import runner as chains
from tests.inference.test_runner import FITS
from fanova_jax.kernels import Matern, White
from tests.tiny import all_draws

used, real = set(), chains.compiled

def spy(step, vectorised, quickly):
    def call(*arguments):
        results = real(step, vectorised, quickly)(*arguments)
        used.update((device.id, vectorised) for device in jax.tree.leaves(results)[0].devices())
        return results
    call.lower = real(step, vectorised, quickly).lower
    return call

chains.compiled, found = spy, {}
for way in sys.argv[3:]:
    chains.is_accelerator = lambda device: way == "vectorised"
    used.clear()
    found[way] = all_draws(FITS[sys.argv[2]](device="cpu:1" if way == "second" else "cpu"))
    print(way, sorted(used))
np.savez(sys.argv[1], **found)
"""


def counts_model():
    table = tiny_table().eval("y = (y * y * 3) // 1")
    return fj.Anova("y ~ g", table, over="t", unit="plot", family="poisson")


FITS = {
    "gaussian": lambda **more: tiny_model().fit(**SETTINGS, **more),
    "nuts": lambda **more: tiny_model().fit(
        method="nuts", **SETTINGS | {"warmup": 4, "draws": 4}, **more
    ),
    "counts": lambda **more: counts_model().fit(**SETTINGS | {"warmup": 0, "draws": 4}, **more),
}
USED = {
    "spread": "[(0, False), (1, False)]",
    "second": "[(1, False)]",
    "vectorised": "[(0, True), (1, True)]",
}


@pytest.mark.parametrize(
    ("kind", "ways"),
    [
        ("gaussian", ["vectorised"]),
        ("gaussian", ["spread", "second"]),
        ("nuts", ["vectorised"]),
        ("counts", ["vectorised"]),
    ],
)
@pytest.mark.slow
def test_several_devices_give_the_draws_of_one(kind, ways, tmp_path):
    expected = all_draws(FITS[kind]())
    done = subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES, str(tmp_path / "draws.npz"), kind, *ways],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines() == [f"{way} {USED[way]}" for way in ways], done.stderr
    with np.load(tmp_path / "draws.npz") as found:
        for way in ways:
            # Batched arithmetic rounds otherwise, which the mode's finite differences magnify.
            tolerance = 1e-5 if way == "vectorised" else 0
            np.testing.assert_allclose(found[way], expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("family", "method"),
    [("poisson", "auto"), pytest.param("gaussian", "nuts", marks=pytest.mark.dear)],
)
def test_vectorised_chains_give_the_draws_of_threads(family, method, monkeypatch):
    kernel = {"mean": Matern(1.5, length=2.0), "residual": White(1.0)}
    kernel |= {"residual": None, "unit": None} if family == "poisson" else {}
    table = tiny_table().eval("y = (y * y * 3) // 1")
    model = fj.Anova("y ~ 1", table, over="t", unit=["g", "plot"], family=family, kernel=kernel)
    options = {"chains": 2, "draws": 4, "warmup": 0, "method": method, "progress": False}
    expected = all_draws(model.fit(**options))
    monkeypatch.setattr("fanova_jax.inference.runner.is_accelerator", lambda device: True)
    np.testing.assert_allclose(all_draws(model.fit(**options)), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("device", ["abacus", "cpu:99", "cpu:-1", "cpu:first", "", "gpu"])
def test_an_absent_device_is_named_beside_those_present(device):
    if device == "gpu" and jax.default_backend() == "gpu":
        pytest.skip("this machine has one")
    with pytest.raises(fj.InputError, match=f"no device '{device}'. JAX sees .pu:0"):
        tiny_model().fit(device=device)


def noises(_, shared, keys):
    return _noises.__wrapped__(shared[0], keys)  # its compiler options bar it from another jit


class DryRunner(Runner):
    """Notes the programs that it is asked for, and answers with zeros."""

    def warm(self, program, shared, chain, prepare=None):
        if prepare:
            self.calls.append((noises, None, shared, chain[1]))
            chain = prepare(shared, chain)
        self.calls.append((program, self._models[0], shared, chain))
        shapes = eqx.filter_eval_shape(compiled(program), self._models[0], shared, chain)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def lower(self, program, shared, chain):
        """`warm` follows."""

    def each(self, program, shared, chains, prepare=None):
        return [self.warm(program, shared, chains[0], prepare)]


def for_cuda(step, model, shared, chain):
    """The text of the step for two chains, as an accelerator would get it."""
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), chain)
    arrays, rest = eqx.partition((model, shared, batch), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return compiled(step, True)(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))

    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()


def gaussian_programs(runner, model):
    size = model.space.size
    nuts_chains(runner, Nuts(np.zeros(size), np.eye(size), 1), 5)
    Chains(
        runner,
        Metropolis.about(model.space.blocks(), np.zeros(size), np.eye(size)),
        [np.zeros(size)],
        5,
    ).warm()
    _output_drawer(runner, model, size, 5)


def transport_programs(runner, model):
    pilot = Pilot(runner, model, np.zeros(model.space.size))
    pilot.ask([(pilot.mode.position, pilot.zero)])
    _start(pilot, 1.0)[0].warm()


@pytest.mark.parametrize(("programs", "count"), [(gaussian_programs, 6), (transport_programs, 3)])
@pytest.mark.slow
def test_each_program_lowers_for_cuda_without_a_callback(programs, count):
    with computing():
        is_gaussian = programs is gaussian_programs
        model = tiny_model().marginal if is_gaussian else unpiloted(counts_model().latent)[0]
        with DryRunner(model, Options(chains=1, progress=False)) as runner:
            runner.calls = []
            programs(runner, model)
        texts = [for_cuda(*call) for call in runner.calls]
    targets = " ".join(re.findall(r"custom_call @(\S+?)\(", "".join(texts)))
    assert len(texts) == count and "stablehlo.while" in texts[-1]
    assert not re.search("callback|lapack", targets)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_a_stacked_program_lowers_for_cuda_without_a_callback():
    model = unequal_visits().computation.sampling.stacking.model
    with computing(), DryRunner(model.program, Options(chains=1, progress=False)) as runner:
        runner.calls = []
        StackedProbe(runner, model).warm()
        [text] = [for_cuda(*call) for call in runner.calls]
    assert "stablehlo.while" in text
    assert not re.search("callback|lapack", " ".join(re.findall(r"custom_call @(\S+?)\(", text)))


def test_a_callback_would_not_pass():
    def step(model, shared, chain):
        return [jax.pure_callback(np.sin, chain, chain, vmap_method="sequential")]

    with pytest.raises((NotImplementedError, ValueError), match="callback|lowering platform"):
        for_cuda(step, None, None, np.ones(3, np.float32))
