"""The largest problems that are accepted, checked before anything of that size is allocated."""

from fanova_jax.errors import InputError

LIMITS = {
    "terms": 128,
    "cells": 100_000,
    "sites": 1_000_000,
    "rows": 20_000_000,
    "trend coefficients": 1_000,
}


def check_limit(kind: str, size: float, owner: str, remedy: str) -> None:
    """Refuse `owner` ("The formula") if it has more of `kind` than `LIMITS` allows."""
    if size > LIMITS[kind]:
        raise InputError(
            f"{owner} has {size:,.0f} {kind}, and the limit is {LIMITS[kind]:,}. {remedy}"
        )
