"""Refuses a job that cannot fit in memory, before anything is allocated."""

import psutil

from fanova_jax.errors import InputError

GIGABYTE = 1e9


def check_memory(needed: float, what: str, remedy: str, budget: float | None = None) -> None:
    """`needed` is in bytes. The budget, in GB, is by default the memory that is free now."""
    limit = psutil.virtual_memory().available if budget is None else budget * GIGABYTE
    if needed > limit:
        source = "is free" if budget is None else "is the budget"
        raise InputError(
            f"{what} would need about {needed / GIGABYTE:,.3g} GB of memory, and "
            f"{limit / GIGABYTE:,.3g} GB {source}. {remedy}"
        )
