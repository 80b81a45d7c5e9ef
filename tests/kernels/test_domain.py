import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.special import jv

from fanova_jax import InputError
from fanova_jax.kernels import (
    Circle,
    Constant,
    Matern,
    Scaled,
    Separable,
    Sphere,
    SquaredExponential,
    Wendland,
    White,
)
from tests.textbook import matern

pytestmark = pytest.mark.usefixtures("x64")

KERNELS = {
    "matern": lambda nu, s, a, b: Matern(nu, s, a),
    "closed forms": lambda nu, s, a, b: Matern(0.5, s, a) + Matern(1.5, s, b) + Matern(2.5, s, a),
    "per axis": lambda nu, s, a, b: Matern(nu, s, jnp.stack([a, b])),
    "squared exponential": lambda nu, s, a, b: SquaredExponential(s, [a, b]),
    "wendland": lambda nu, s, a, b: Wendland(s, a),
    "white and constant": lambda nu, s, a, b: White(s) + Constant(a),
    "sphere": lambda nu, s, a, b: Wendland(s, a, Sphere(5.0)) * Matern(0.5, s, b, Sphere()),
    "separable": lambda nu, s, a, b: Separable(Matern(nu, s, a, Circle(12)), Wendland(1.0, b)),
    "scaled": lambda nu, s, a, b: Scaled(
        Matern(nu, s, a),
        9 * np.eye(6, 2, -1) + np.arange(6)[:, None],
        jnp.tile(jnp.stack([s, b]), 3),
    ),
    "nested": lambda nu, s, a, b: nu * (SquaredExponential(s, a) + White(b)) * Wendland(s, b),
}


@functools.cache
def compiled(name):
    def total(parameters, points):
        covariance = KERNELS[name](*parameters)(points)
        return covariance.sum(), covariance

    return jax.jit(jax.grad(total, argnums=(0, 1), has_aux=True))


@pytest.mark.parametrize("name", KERNELS)
@given(
    points=arrays(float, (9, 2), elements=st.floats(-90, 90, width=32), fill=st.nothing()),
    zoom=st.sampled_from([1.0, 1e-2, 1e-5]),
    nu=st.floats(0.2, 8),
    sizes=arrays(float, 3, elements=st.floats(1e-2, 1e3)),
)
def test_kernels_are_covariances_with_finite_gradients(name, points, zoom, nu, sizes):
    points = zoom * np.vstack([points, points[:1]])
    gradients, covariance = jax.device_get(compiled(name)(np.r_[nu, sizes], points))
    np.testing.assert_allclose(covariance, covariance.T, rtol=0, atol=1e-13 * covariance.max())
    assert np.linalg.eigvalsh(covariance)[0] >= -1e-10 * covariance.max()
    assert covariance[0, -1] == pytest.approx(covariance[0, 0], rel=1e-12)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_kernels_follow_their_formulas():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-80, 80, (5, 2)), rng.uniform(-80, 80, (4, 2))
    y[0] = x[0]
    d, first, second = cdist(x, y), cdist(x[:, :1], y[:, :1]), cdist(x[:, 1:], y[:, 1:])
    latitudes = np.outer(np.cos(np.radians(x[:, 1])), np.cos(np.radians(y[:, 1])))
    haversine = np.sin(np.radians(second) / 2) ** 2 + latitudes * np.sin(np.radians(first) / 2) ** 2
    chord = 12 / np.pi * np.abs(np.sin(np.pi * first / 12))
    cases = [
        (SquaredExponential(2, 30), 4 * np.exp(-(d**2) / 1800)),
        (Wendland(2, 90), 4 * np.maximum(1 - d / 90, 0) ** 4 * (1 + 4 * d / 90)),
        (White(2) + 0.5 * Constant(3), 4 * (d == 0) + 4.5),
        (Matern(1.5, 1, [20, 50]), matern(np.hypot(first / 20, second / 50), 1.5)),
        (Matern(0.5, 1, 4000, Sphere()), np.exp(-2 * 6371 * np.sqrt(haversine) / 4000)),
        (Matern(0.5, 2, 40) * Matern(2.5, 3, 70), matern(d, 0.5, 2, 40) * matern(d, 2.5, 3, 70)),
        (
            Separable(Matern(2, 1, 3, Circle(12)), Matern(0.5, 2, 40)),
            matern(chord, 2, 1, 3) * matern(second, 0.5, 2, 40),
        ),
    ]
    values = jax.jit(lambda: [kernel(x, y) for kernel, _ in cases])()
    for value, (kernel, expected) in zip(values, cases, strict=True):
        np.testing.assert_allclose(value, expected, rtol=0, atol=1e-10, err_msg=str(kernel))


def test_a_smooth_matern_with_a_long_length_is_valid_on_curved_domains():
    globe = np.random.default_rng(0).uniform([-180, -90], [180, 90], (80, 2))
    on_sphere, on_circle = Matern(4.0, 1, 3e4, Sphere()), Matern(4.0, 1, 50, Circle(12))
    for covariance in jax.jit(lambda: (on_sphere(globe), on_circle(np.arange(48) / 4)))():
        assert np.linalg.eigvalsh(covariance)[0] > -1e-11


def test_one_place_under_two_names_is_at_no_distance():
    places = Sphere().embed(np.array([[0.0, 90], [77, 90], [-180, 10], [180, 10]]))
    np.testing.assert_array_equal(places[::2], places[1::2])


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_spectra_are_the_fourier_transforms_of_the_kernels(axes):
    lengths, frequency = np.array([0.7, 1.3, 0.4])[:axes], np.array([[0.3], [2.0]]) * np.ones(axes)
    cases = [
        (Matern(0.7, 2.0, lengths), lambda r: matern(r, 0.7, 2.0)),
        (3.0 * SquaredExponential(1.0, lengths), lambda r: 3 * np.exp(-(r**2) / 2)),
        (
            Matern(2.5, 1.0, lengths) + Matern(4.0, 0.5, lengths),
            lambda r: matern(r, 2.5) + matern(r, 4.0, 0.5),
        ),
    ]

    def hankel(radial, w):
        integral = quad(lambda r: radial(r) * jv(axes / 2 - 1, w * r) * r ** (axes / 2), 0, 40)[0]
        return (2 * np.pi) ** (axes / 2) * w ** (1 - axes / 2) * integral * lengths.prod()

    spectra = jax.jit(lambda: [kernel.log_spectrum(frequency, 0.0) for kernel, _ in cases])()
    for spectrum, (_, radial) in zip(spectra, cases, strict=True):
        expected = [hankel(radial, w) for w in np.linalg.norm(frequency * lengths, axis=1)]
        np.testing.assert_allclose(np.exp(spectrum), expected, rtol=1e-6)


def test_a_separable_spectrum_is_a_product_and_white_noise_fills_a_cell():
    kernel = Separable(Matern(0.5, 2.0, 3.0), SquaredExponential(1.0, 1.0)) + White(0.5)
    spectrum = jax.jit(lambda: kernel.log_spectrum(np.array([[1.0, 2.0]]), np.log(0.1)))()
    expected = 4 * 2 * 3 / (1 + 9) * np.sqrt(2 * np.pi) * np.exp(-2) + 0.25 * 0.1
    np.testing.assert_allclose(np.exp(spectrum), [expected], rtol=1e-12)


def test_a_spectrum_that_underflows_has_finite_gradients():
    def amplitudes(length):
        kernel = SquaredExponential(1.0, length) + Matern(50.0, 1.0, length)
        return jnp.exp(kernel.log_spectrum(np.array([[1e6]]), 0.0) / 2).sum()

    assert jax.jit(jax.value_and_grad(amplitudes))(1e3) == (0, 0)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Matern(length=-1), "length must be positive"),
        (lambda: Matern(nu=0), "nu must be positive"),
        (lambda: Matern(nu=[1, 2]), "one order"),
        (lambda: White([1, 2]), "one scale"),
        (lambda: Matern(scale="big"), "must be a number"),
        (lambda: Matern(scale=dist.Normal()), "allows negative"),
        (lambda: Matern(distance="sphere"), "distance must be"),
        (lambda: Matern(length=[1, 2], distance=Sphere()), "takes one length"),
        (lambda: -1 * Matern(), "multiplier must be positive"),
        (lambda: Circle(0), "period must be positive"),
        (lambda: Matern(scale=1)([0, 1]), "no value for length"),
        (lambda: Matern(1.5, 1, 1)([0, np.nan]), "Point 1 is not finite"),
        (lambda: Matern(1.5, 1, 1)(["a"]), "must be numbers"),
        (lambda: Matern(1.5, 1, 1)([]), "no points"),
        (lambda: Matern(1.5, 1, [1, 2])([0, 1]), "2 lengths"),
        (lambda: Matern(1.5, 1, 1, Sphere())([[10, 120]]), "Latitude 120"),
        (lambda: Matern(1.5, 1, 1, Circle(1))([[0, 1]]), "Use Separable"),
        (lambda: Separable(White(1), White(1))([0, 1]), "one kernel for each axis"),
        (lambda: Wendland(1, 1).log_spectrum(np.ones((1, 1)), 0.0), "no spectral density"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
