"""The coupled transport is the conditional of all its fields, as dense matrices give it."""

import jax
import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.effects.latent.coupled import Coupling, Modes, condition_together
from fanova_jax.kernels.parameters import bind
from tests.effects.multitype.made import joint


@pytest.mark.parametrize("link", ["linear", fj.LMC(triangular=False), "shared", "matern"])
def test_mean_covariance_and_volume_are_the_surrogates(link, x64):
    model, random = joint(link, solver=fj.Spectral(basis=3)), np.random.default_rng(0)
    values = {f.name: random.uniform(0.2, 0.9, f.prior.shape()) for f in model.space.parameters}
    latent = bind(model.latent, values)
    blocks = latent.blocks[: latent.coupled]
    gradient, anchor, weights = random.uniform(0.5, 2, (3, 2, 1, 4))
    amplitudes = random.uniform(0.1, 1, (len(blocks), 1, 4))
    coupling = Coupling(Modes(gradient, anchor), weights, None, None)

    def whites(z):
        results = condition_together(latent, list(amplitudes), coupling, None, list(z))
        return jax.numpy.stack([white for white, _ in results]), sum(log for _, log in results)

    @jax.jit
    def results(z):
        gains = [jax.numpy.broadcast_to(block.gains(), (2, 4)) for block in blocks]
        return *whites(z), jax.jacfwd(whites)(z)[0], gains

    mean, log_volume, root, gains = results(np.zeros_like(amplitudes))
    loadings = np.block(
        [[np.diag(g[t] * a[0]) for g, a in zip(gains, amplitudes, strict=True)] for t in (0, 1)]
    )
    precision = weights.ravel() * blocks[0].plan.density
    total = np.eye(amplitudes.size) + loadings.T @ (precision[:, None] * loadings)
    pull, root = (
        loadings.T @ (gradient.ravel() + precision * anchor.ravel()),
        root.reshape(total.shape),
    )
    np.testing.assert_allclose(np.ravel(mean), np.linalg.solve(total, pull), atol=1e-10)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(total), atol=1e-10)
    assert log_volume == pytest.approx(np.linalg.slogdet(total)[1])
