"""Where to start looking for the mode: the sizes of per-site least-squares effects."""

import numpy as np

from fanova_jax.effects.gaussian.marginal import linear_columns
from fanova_jax.effects.gaussian.reduction import generic_cases
from fanova_jax.effects.terms import Specification


def least_squares_scales(spec: Specification) -> dict[str, np.ndarray]:
    """A guess at each term's scale and the residual's; none where most values are missing."""
    units, sites = spec.grid_shape
    if len(spec.y) < 0.8 * units * sites:
        return {}
    rows = linear_columns(spec)[-1]
    means = np.bincount(spec.row_site, rows) / np.bincount(spec.row_site)
    grid = means + spec.on_grid(rows - means[spec.row_site])
    loadings = [np.asarray(term.loading()) for term in generic_cases(spec)[0].terms]
    fitted, _, rank, _ = np.linalg.lstsq(np.hstack(loadings), grid)
    parts = np.split(fitted, np.cumsum([term.contrasts for term in spec.terms])[:-1])
    guesses = {
        f"{t.name}.scale": np.sqrt(np.mean(part**2))
        for t, part in zip(spec.terms, parts, strict=True)
    }
    if rank < units:
        left = np.sqrt(np.sum((grid - np.hstack(loadings) @ fitted) ** 2) / (units - rank) / sites)
        guesses |= {"residual.scale": left, "residual.noise": left / 3}
    # An effect of exactly zero would start the search at minus infinity.
    return {name: np.asarray(guess) for name, guess in guesses.items() if guess > 1e-9 * rows.std()}
