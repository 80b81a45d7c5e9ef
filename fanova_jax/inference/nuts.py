"""NumPyro's NUTS as one compiled program, with the data as arguments, run in chunks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.infer import NUTS

from fanova_jax.inference.chains import Runner, repeat
from fanova_jax.inference.lengthen import Keeper

TARGET_ACCEPTANCE = 0.9
STATS = ("position", "lp", "acceptance_rate", "diverging", "energy", "n_steps", "step_size")


class Frame(NamedTuple):
    """position = centre + scale · u. NUTS moves u, which should be about standard normal.

    A matrix `scale` goes with a dense mass matrix, a vector with a diagonal one.
    """

    centre: Float[Any, " entry"]
    scale: Float[Any, "entry *entry"]
    warmup: int
    steps_per_call: int

    def position(self, u: Float[Array, " entry"]) -> Float[Array, " entry"]:
        return self.centre + (self.scale @ u if self.scale.ndim == 2 else self.scale * u)


def _start(model: Any, frame: Frame, u: Array, key: Array) -> tuple[NUTS, Any]:
    kernel = NUTS(
        potential_fn=lambda u: -model.log_density(frame.position(u)),
        step_size=0.5,
        dense_mass=frame.scale.ndim == 2,
        target_accept_prob=TARGET_ACCEPTANCE,
    )
    return kernel, kernel.init(key, frame.warmup, u, (), {})


def first_state(model: Any, frame: Frame, own: tuple[Array, Array]) -> list[Array]:
    return jax.tree.leaves(_start(model, frame, *own)[1])


def nuts_steps(
    model: Any, shared: tuple[Frame, Int[Array, ""]], leaves: list[Array]
) -> list[Array]:
    """The `STATS` of each step, then the last state's leaves."""
    frame, count = shared
    # NumPyro builds a kernel's adaptation in `init`; the state made here is never computed.
    kernel, unused = _start(model, frame, jnp.zeros_like(frame.centre), jnp.zeros(2, jnp.uint32))

    def step(state: Any, _: Array) -> tuple[Any, list[Array]]:
        state = kernel.sample(state, (), {})
        return state, [
            frame.position(state.z),
            -state.potential_energy,
            state.accept_prob,
            state.diverging,
            state.energy,
            state.num_steps,
            state.adapt_state.step_size,
        ]

    state = jax.tree.unflatten(jax.tree.structure(unused), leaves)
    state, stats = repeat(step, state, jnp.arange(frame.steps_per_call), count)
    return [*stats, *jax.tree.leaves(state)]


class NutsChains:
    def __init__(self, runner: Runner, frame: Frame, spread: float = 1.0) -> None:
        self.runner, self.frame = runner, frame
        starts = [
            (
                spread * random.standard_normal(len(frame.centre)),
                random.integers(2**32, size=2, dtype=np.uint32),
            )
            for random in runner.options.generators(1)
        ]
        self.states: Sequence[Any] = runner.each(first_state, frame, starts)
        self.divergences = 0
        if frame.warmup:
            self.run(1, frame.warmup, "Warming up")
            self.divergences = 0

    def run(self, count: int, thinning: int, label: str = "Sampling") -> dict[str, Any]:
        keeper = Keeper(count, thinning)
        for chunk in self.runner.chunks(label, count * thinning, self.frame.steps_per_call):
            shared = self.frame, np.asarray(chunk.stop - chunk.start)
            results = self.runner.each(nuts_steps, shared, self.states)
            self.states = [result[len(STATS) :] for result in results]
            arrays = {name: np.stack([r[i] for r in results]) for i, name in enumerate(STATS)}
            self.divergences += int(arrays["diverging"].sum())
            keeper.add(chunk, arrays)
        return keeper.kept


def hidden_divergences(total: int, kept: np.ndarray) -> list[str]:
    """A doubt if all the divergences fell on iterations that thinning dropped."""
    if not total or kept.any():
        return []
    return [
        f"{total} transitions between the kept draws diverged. Fit again with a longer warmup, "
        "or narrower priors."
    ]
