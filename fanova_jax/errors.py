"""Errors and warnings, and the refusal of a job that is too large, before it starts."""

import warnings

import psutil

LIMITS = {
    "terms": 128,
    "cells": 100_000,
    "sites": 1_000_000,
    "rows": 20_000_000,
    "trend coefficients": 1_000,
    "pairs": 20_000,
}
GIGABYTE = 1e9


class InputError(ValueError):
    """Bad input. The message names the column, the row and the remedy."""


class FanovaWarning(UserWarning):
    """Something was dropped, approximated or did not converge. The message names the remedy."""


def warn(message: str, stacklevel: int = 2) -> None:
    """A `FanovaWarning`. `stacklevel` counts from the caller, as `warnings.warn`'s does."""
    warnings.warn(message, FanovaWarning, stacklevel=stacklevel + 1)


def check_limit(kind: str, size: float, owner: str, remedy: str) -> None:
    """Refuse `owner` ("The formula") if it has more of `kind` than `LIMITS` allows."""
    if size > LIMITS[kind]:
        raise InputError(
            f"{owner} has {size:,.0f} {kind}, and the limit is {LIMITS[kind]:,}. {remedy}"
        )


def check_memory(needed: float, what: str, remedy: str, budget: float | None = None) -> None:
    """`needed` is in bytes. The budget, in GB, is by default the memory that is free now."""
    limit = psutil.virtual_memory().available if budget is None else budget * GIGABYTE
    if needed > limit:
        source = "is free" if budget is None else "is the budget"
        raise InputError(
            f"{what} would need about {needed / GIGABYTE:,.3g} GB of memory, and "
            f"{limit / GIGABYTE:,.3g} GB {source}. {remedy}"
        )
