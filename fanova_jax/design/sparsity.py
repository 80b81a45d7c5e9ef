"""Sites that units hardly share, as when everyone has times of their own."""

from fanova_jax.design.structure import Layout


def is_sparse(layout: Layout) -> bool:
    """Whether there are hundreds of sites, of which a unit has under a tenth."""
    return (sites := len(layout.sites)) > 250 and 10 * len(layout.y) < len(layout.units) * sites
