"""Small joint models, and their priors as dense NumPy matrices."""

import numpy as np
import pandas as pd
from scipy.special import gamma

import fanova_jax as fj

CELLS = 8
CENTRES = (np.arange(CELLS) + 0.5) / CELLS


def points(types="ab", patterns=1, size=40, seed=0):
    random = np.random.default_rng(seed)
    count = size * len(types) * patterns
    return pd.DataFrame(
        {
            "s": random.beta(2, 3, count),
            "kind": np.resize(list(types), count),
            "plot": np.repeat(np.arange(patterns), size * len(types)),
        }
    )


def joint(link="linear", types="ab", patterns=1, grid=CELLS, **keywords):
    keywords = {"over": "s", "by": "kind", "window": (0, 1), "grid": grid} | keywords
    unit = "plot" if patterns > 1 else None
    return fj.JointCox(points(types, patterns), link=link, unit=unit, **keywords)


def counts(model):
    """(type, pattern, cell), binned afresh."""
    table = model.recipe()["points"]
    table = table.assign(plot=table.get("plot", 0))
    return np.array(
        [
            [np.histogram(plot["s"], CELLS, (0, 1))[0] for _, plot in kind.groupby("plot")]
            for _, kind in table.groupby("kind")
        ]
    )


def circulant_spectrum(nu, scale, length, size=2 * CELLS):
    """The Matérn density at the frequencies of a padded line of cells, over their size."""
    rate, omega = 2 * nu / length**2, 2 * np.pi * np.fft.fftfreq(size, 1 / CELLS)
    constant = 2 * np.sqrt(np.pi) * gamma(nu + 0.5) / gamma(nu) * rate**nu
    return CELLS * scale**2 * constant * (rate + omega**2) ** -(nu + 0.5)


def circulant(spectrum):
    """The matrix with these eigenvalues, by the dense Fourier matrix."""
    index = np.arange(len(spectrum))
    fourier = np.exp(-2j * np.pi * np.outer(index, index) / len(index))
    return (fourier.conj() @ np.diag(spectrum) @ fourier).real / len(index)
