"""No program hands a batch to LAPACK or the FFT on a CPU, where that can hang for good.

The commands that did hang are run in `tests/real_size`.
"""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density

import fanova_jax as fj
from fanova_jax import kernels as k
from tests.programs import batched_calls, calls
from tests.releases.cases import ALL, anova, counts, curves, lattice, scattered

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


def parts():
    x = np.linspace(0, 1, 200)
    fj.gp("free", k.Matern(nu=None), x[:9])
    fj.effect("waves", k.Matern(), x, 3, solver="spectral")
    numpyro.factor("seen", fj.effect("levels", k.Matern(), x[:9], 3).sum())


MODELS = {
    "coupled circle": lambda: anova(table=curves(32).iloc[32:], kernel=k.Circle(32)),
    "low rank": lambda: anova(table=curves(48).iloc[48:].drop(60)),
    "elimination": lambda: anova("y ~ b", curves(24).sample(frac=0.6, random_state=0), unit=ALL),
    "sines": lambda: anova(table=scattered(), solver=fj.Spectral(basis=12)),
    "rows": lambda: anova(table=scattered()),
    "series": lambda: anova(replicates=k.AR1("plot"), smooth="z"),
    "kronecker": lambda: anova(
        table=curves(lattice(range(12), range(10)), ("s", "t")),
        over=["s", "t"],
        kernel={"mean": k.Separable(k.Matern(), k.Matern()), "residual": k.White()},
    ),
    "counts": lambda: counts(family="poisson"),
}


@pytest.mark.parametrize("name", [*MODELS, "parts"])
def test_vectorised_gradients_hold_no_batch(name, x64):
    model = parts if name == "parts" else MODELS[name]().numpyro_model

    def prior_draw(key):
        sites = numpyro.handlers.trace(numpyro.handlers.seed(model, key)).get_trace().values()
        return {s["name"]: s["value"] for s in sites if s.get("is_observed") is False}

    def everything(values):
        total, trace = log_density(model, (), {}, values)
        return total + sum(s["value"].sum() for s in trace.values() if s["type"] == "deterministic")

    chains = jax.eval_shape(jax.vmap(prior_draw), jax.random.split(jax.random.key(0), 4))
    text = jax.jit(jax.vmap(jax.grad(everything))).lower(chains).as_text()
    assert calls(text) and batched_calls(text) == []


USERS_OWN = """
import os, sys
from concurrent.futures import ThreadPoolExecutor
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np, numpyro
jax.numpy.ones(3).sum().block_until_ready()  # JAX has made its threads before we are imported
import fanova_jax as fj

def model():
    for name in "abcd":
        fj.gp(name, fj.kernels.Matern(), np.linspace(0, 1, 120))

predictive = numpyro.infer.Predictive(model, num_samples=16, parallel=True)
draw = jax.jit(lambda seed: jax.lax.map(predictive, jax.random.split(jax.random.key(seed), 10)))
with ThreadPoolExecutor(4) as threads:
    assert all(threads.map(lambda seed: np.isfinite(draw(seed)["a"]).all(), range(8)))
"""


@pytest.mark.parametrize("cores", [1, 2])
def test_our_parts_in_a_users_model_after_jax_has_started(cores):
    plain = {n: v for n, v in os.environ.items() if not n.startswith(("XLA_", "JAX_", "PJRT_"))}
    command = [sys.executable, "-c", USERS_OWN, str(cores)]
    done = subprocess.run(command, env=plain, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
