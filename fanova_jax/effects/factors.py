"""From a user's levels kernels to the roots of a design's terms and replicates."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from fanova_jax.design.structure import Layout, TermSpec, flat_levels
from fanova_jax.errors import InputError
from fanova_jax.kernels.levels import (
    AR1,
    Correlated,
    Independent,
    Kronecker,
    LevelsKernel,
    SumToZero,
)
from fanova_jax.kernels.parameters import qualify
from fanova_jax.kernels.roots import ProductRoot, Root, StackedRoot


def check_levels(levels: Mapping[str, LevelsKernel], layout: Layout) -> None:
    known = [*layout.levels, *(term.name for term in layout.terms if len(term.factors) > 1)]
    if not isinstance(levels, Mapping):
        raise InputError('levels must be a dict, such as {"subject": Independent()}.')
    for name, kernel in levels.items():
        if name not in known:
            raise InputError(f"levels names {name!r}, but the formula has {', '.join(known)}.")
        if not isinstance(kernel, LevelsKernel):
            raise InputError(
                f"levels[{name!r}] must be a levels kernel, such as Independent() or "
                f"Reference(level), not {kernel!r}."
            )


def term_root(layout: Layout, term: TermSpec, levels: Mapping[str, LevelsKernel]) -> Root:
    """The Kronecker product of the factors' roots, within each outer level if they are nested."""
    shape = [len(layout.levels[factor]) for factor in term.factors]
    own = levels.get(":".join(term.factors)) if len(shape) > 1 else None
    if own is not None and not isinstance(own, Kronecker):
        return own.on(math.prod(shape))
    inner = [factor for factor in term.factors if factor not in term.outer]
    kernel = own or Kronecker(*(levels.get(factor, SumToZero()) for factor in inner))
    if not term.outer:
        return kernel.on([layout.levels[factor] for factor in inner])
    outer = flat_levels(layout, term.outer)
    copies: dict[tuple[tuple[int, ...], ...], list[np.ndarray]] = {}
    for value in np.unique(outer):
        present = {f: np.unique(layout.codes[f][outer == value]) for f in term.factors}
        rows = np.ravel_multi_index(np.ix_(*present.values()), shape).ravel()
        copies.setdefault(tuple(tuple(present[factor]) for factor in inner), []).append(rows)
    parts = tuple(
        kernel.on([layout.levels[f][list(codes)] for f, codes in zip(inner, key, strict=True)])
        for key in copies
    )
    return StackedRoot(parts, tuple(map(np.array, copies.values())), math.prod(shape))


def replicate_root(
    layout: Layout, kernel: LevelsKernel | None, unit: tuple[str, ...]
) -> StackedRoot | None:
    """A root of the covariance across units, with a block for each cell of the design."""
    if kernel is None or isinstance(kernel, Independent):
        return None
    cell = flat_levels(layout, tuple(layout.levels))
    if isinstance(kernel, AR1) and kernel.column is not None:
        position = layout.units[kernel.column].to_numpy()
        series = _series(layout, cell, kernel.column, unit)
    elif isinstance(kernel, Correlated) and isinstance(kernel.constraint, Independent | None):
        position, series = _replicate_numbers(layout, cell, unit), cell
    else:
        raise InputError(
            'replicates must be AR1("time column"), or Correlated(matrix) without a constraint, '
            f"not {kernel}."
        )
    copies: dict[tuple[object, ...], list[np.ndarray]] = {}
    for value in np.unique(series):
        rows = np.flatnonzero(series == value)
        rows = rows[np.argsort(position[rows])]
        copies.setdefault(tuple(position[rows]), []).append(rows)
    patterns = [position[rows[0]] for rows in copies.values()]
    if isinstance(kernel, AR1):
        parts = kernel.across(patterns)
    else:
        whole = dataclasses.replace(kernel, constraint=Independent()).on(int(position.max()) + 1)
        parts = [ProductRoot(np.eye(whole.shape[0])[pattern], whole) for pattern in patterns]
    named = tuple(qualify(part, "residual") for part in parts)
    return StackedRoot(named, tuple(map(np.array, copies.values())), len(cell))


def _series(layout: Layout, cell: np.ndarray, time: str, unit: tuple[str, ...]) -> np.ndarray:
    """Each unit's series: its cell, split by the other unit columns where a cell repeats a time."""
    table = layout.units.assign(**{"": cell})
    if not table.duplicated(["", time]).any():
        return cell
    return table.groupby(["", *(name for name in unit if name != time)]).ngroup().to_numpy()


def _replicate_numbers(layout: Layout, cell: np.ndarray, unit: tuple[str, ...]) -> np.ndarray:
    """Each unit's row of the replicates' matrix: by label if cells share labels, else in order."""
    if unit:
        label = layout.units.groupby(list(unit), observed=True).ngroup().to_numpy()
        if label.max() + 1 < len(cell):
            return label
    return layout.units.groupby(cell).cumcount().to_numpy()
