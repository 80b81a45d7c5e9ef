"""Loops whose lengths are data, so that a compiled program does not depend on them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

Carry = TypeVar("Carry")


def for_each(
    chosen: Bool[Array, " item"], body: Callable[[Int[Array, ""], Carry], Carry], carry: Carry
) -> Carry:
    """`lax.fori_loop` over the chosen items alone."""
    size, items = len(chosen), jnp.arange(len(chosen), dtype=jnp.uint32)

    def first_from(start: Array) -> Array:
        return jnp.where(chosen & (items >= start), items, size).min()

    def step(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return first_from(state[0] + 1), body(*state)

    start = first_from(jnp.zeros((), jnp.uint32))
    return jax.lax.while_loop(lambda state: state[0] < size, step, (start, carry))[1]


def for_first(
    count: Int[Array, ""], body: Callable[[Int[Array, ""], Carry], Carry], carry: Carry
) -> Carry:
    """`lax.fori_loop` from zero. An index without a sign needs no wrapping, and less code."""
    return jax.lax.fori_loop(jnp.zeros((), jnp.uint32), count.astype(jnp.uint32), body, carry)
