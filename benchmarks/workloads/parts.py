"""What the workloads share: simulating designs, and stating one model to us and to the peers."""

import functools
import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.spatial.distance import cdist

from benchmarks.matern import correlation
from benchmarks.problem import JITTER, Anova, Pair, Prior, Process, Term


class Case(NamedTuple):
    """`build` makes our model from the raw data, and `problem` is the same model for `peers`."""

    build: Callable[[], Any]
    problem: Anova | Pair | None = None
    peers: tuple[str, ...] = ()
    truth: dict[str, Any] | None = None


class MissingData(Exception):
    pass


def read(folder: Path, name: str) -> pd.DataFrame:
    for path in (plain := folder / f"{name}.csv", folder / f"{name}.csv.gz"):
        if path.is_file():
            return pd.read_csv(path)
    raise MissingData(f"There is no {plain}. Give the folder of real data as --data.")


def matern(process: Process, **options: Any) -> Any:
    from fanova_jax.kernels import Matern

    return Matern(process.nu, process.scale.numpyro(), process.length.numpyro(), **options)


def normals(priors: Mapping[str, Prior]) -> Any:
    import numpyro.distributions as dist

    return dist.Normal(*np.array([prior.numbers for prior in priors.values()]).T)


def crossed(levels: Mapping[str, int]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each term's orthonormal contrasts, and its level in each cell, with cells in C order."""
    cells = design(levels)
    terms = {"mean": (np.ones((1, 1)), np.zeros(len(cells), int))}
    for count in range(1, len(levels) + 1):
        for names in itertools.combinations(levels, count):
            sizes = [levels[name] for name in names]
            root = functools.reduce(np.kron, [helmert(size).T for size in sizes])
            terms[":".join(names)] = root, np.ravel_multi_index([cells[n] for n in names], sizes)
    return terms


def terms_of(levels: Mapping[str, int], process: Process) -> tuple[Term, ...]:
    return tuple(Term(name, process, *parts) for name, parts in crossed(levels).items())


def draw_fields(
    random: np.random.Generator,
    sites: np.ndarray,
    count: int,
    nu: float,
    scale: float,
    length: float,
) -> np.ndarray:
    """(count, site), from the dense covariance."""
    matrix = correlation(nu, cdist(sites, sites), length) + JITTER * np.eye(len(sites))
    return scale * random.normal(size=(count, len(sites))) @ np.linalg.cholesky(matrix).T


def draw_effects(
    random: np.random.Generator,
    sites: np.ndarray,
    levels: Mapping[str, int],
    true: Mapping[str, tuple[float, float, float]],
) -> dict[str, Any]:
    """Each term's (level, site) effects, scale and length, from its (ν, scale, length)."""
    effects = {
        name: root @ draw_fields(random, sites, root.shape[1], *true[name])
        for name, (root, _) in crossed(levels).items()
    }
    scales = {f"{name}.scale": params[1] for name, params in true.items()}
    return effects | scales | {f"{name}.length": params[2] for name, params in true.items()}


def cell_means(levels: Mapping[str, int], effects: Mapping[str, Any]) -> np.ndarray:
    return np.sum([effects[name][level] for name, (_, level) in crossed(levels).items()], axis=0)


def design(levels: Mapping[str, int]) -> pd.DataFrame:
    """A row for each combination, in C order."""
    ranges = [range(size) for size in levels.values()]
    return pd.DataFrame(itertools.product(*ranges), columns=list(levels))


def long_table(units: pd.DataFrame, sites: pd.DataFrame, y: np.ndarray) -> pd.DataFrame:
    return units.merge(sites, how="cross").assign(value=y.ravel())


def centres(*counts: int) -> np.ndarray:
    """The centres of a grid's cells on the unit cube, in C order."""
    return (np.indices(counts).reshape(len(counts), -1).T + 0.5) / counts


def scatter(
    random: np.random.Generator, units: pd.DataFrame, counts: np.ndarray, grid: tuple[int, ...]
) -> pd.DataFrame:
    """Points x (and y) for (unit, cell) counts, uniform within their cells."""
    unit, cell = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    places = centres(*grid)[cell] + random.uniform(-0.5, 0.5, (len(cell), len(grid))) / grid
    return units.iloc[unit].reset_index(drop=True).assign(**dict(zip("xy", places.T, strict=False)))


def binned(model: Any, rows: Any) -> np.ndarray:
    """A value for each of a model's rows as (unit, site), so that the peers get our very cells."""
    layout = model.layout
    grid = np.zeros((len(layout.units), len(layout.sites)))
    grid[layout.row_unit, layout.row_site] = rows
    return grid


def type_intercepts(counts: np.ndarray, window: float) -> tuple[Prior, ...]:
    """`JointCox`'s own priors, about the log of each type's mean intensity."""
    from fanova_jax.effects.assembly import COEFFICIENT_SPREAD

    means = np.log((counts.sum(axis=1) + 0.5) / window)
    return tuple(Prior("Normal", (float(mean), COEFFICIENT_SPREAD)) for mean in means)
