import numpy as np
import pytest

from fanova_jax.inference.lengthen import Keeper, lengthen


class Counting:
    """Chains whose state is the number of their iteration."""

    def __init__(self):
        self.done, self.labels = 0, []

    def run(self, count, thinning, label):
        self.labels.append(label)
        keeper, total = Keeper(count, thinning), count * thinning
        for start in range(0, total, 7):
            keeper.add(
                slice(start, min(start + 7, total)), self.done + start + 1 + np.arange(7)[None]
            )
        self.done += total
        return keeper.kept


@pytest.mark.parametrize("draws", [10, 11])
def test_doubling_keeps_the_draws_evenly_spaced_to_the_end(draws):
    chains = Counting()
    kept, thinning = lengthen(chains.run, draws, 3, lambda kept: kept.max() > 100)
    assert thinning == 12 and kept.shape == (1, draws) and kept[0, -1] == chains.done
    assert (np.diff(kept) == 12).all()


def test_doubling_gives_up():
    assert lengthen(Counting().run, 10, 1, lambda kept: False)[1] == 8


def test_each_further_run_says_why():
    lengthen((chains := Counting()).run, 10, 1, lambda kept: kept.max() > 30)
    assert chains.labels == [
        "Sampling",
        "Not converged, so running on (round 1 of at most 3)",
        "Not converged, so running on (round 2 of at most 3)",
    ]
