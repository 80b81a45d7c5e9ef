"""A model and its data as plain arrays, which every peer reads and the library is built from."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fanova_jax.posterior.chunks import spread

# How many values of each effect are compared. A minimum over thousands of noisy effective sizes
# is biased down, and more so for whoever has fewer draws.
PICKED = 12
# Added to the diagonal of a correlation matrix before a peer factorises it.
JITTER = 1e-10

Arrays = dict[str, np.ndarray]


class Prior(NamedTuple):
    """HalfNormal(sd), LogNormal(mean, sd), Normal(mean, sd), Uniform(low, high), or RootUniform,
    for a standard deviation whose square is Uniform(low, high).
    """

    kind: str
    numbers: tuple[float, ...]

    def start(self) -> float:
        """A plausible value, from which the peers' chains set out."""
        first, last = self.numbers[0], self.numbers[-1]
        if self.kind == "LogNormal":
            return float(np.exp(first))
        return {
            "HalfNormal": first / 2,
            "Normal": first,
            "Uniform": first + (last - first) / 4,
            "RootUniform": np.sqrt(first + (last - first) / 1000),
        }[self.kind]

    def numpyro(self) -> Any:
        import numpyro.distributions as dist

        if self.kind == "RootUniform":
            root = dist.transforms.PowerTransform(0.5)
            return dist.TransformedDistribution(dist.Uniform(*self.numbers), root)
        return getattr(dist, self.kind)(*self.numbers)


def half_normal(sd: float) -> Prior:
    return Prior("HalfNormal", (sd,))


def log_normal(median: float, sd: float) -> Prior:
    return Prior("LogNormal", (float(np.log(median)), sd))


class Process(NamedTuple):
    """A Matérn process of a fixed order."""

    nu: float
    scale: Prior
    length: Prior


class Term(NamedTuple):
    """`root` is (level, contrast), and `level` gives each cell of the design its row."""

    name: str
    process: Process
    root: np.ndarray
    level: np.ndarray


class Sines(NamedTuple):
    """An HSGP's functions on each axis, and its box as a multiple of the sites' own."""

    counts: tuple[int, ...]
    box: tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Anova:
    """y[unit, site] about intercept + covariates + Σ terms, of which the first is "mean".

    It is Gaussian if there is a `residual`, and else Poisson with the mean area · exp(predictor).

    Attributes:
        cell: each unit's cell of the design.
        trend: the normal priors of the intercept and then of each covariate, by name.
        covariates: (covariate, unit or 1, site or 1).
        noise, level: the priors of the sd of white noise, and of a pattern's own level.
    """

    sites: np.ndarray
    y: np.ndarray
    cell: np.ndarray
    terms: tuple[Term, ...]
    trend: dict[str, Prior]
    covariates: np.ndarray
    residual: Process | None = None
    noise: Prior | None = None
    level: Prior | None = None
    area: float = 1.0
    sines: Sines | None = None

    def distances(self) -> np.ndarray:
        return cdist(self.sites, self.sites)

    def processes(self) -> dict[str, Process]:
        residual = {"residual": self.residual} if self.residual else {}
        return {term.name: term.process for term in self.terms} | residual

    def priors(self) -> dict[str, Prior]:
        """Every hyperparameter's, under the library's name for it."""
        optional = {"residual.noise": self.noise, "unit.scale": self.level}
        return (
            process_priors(self.processes())
            | {name: prior for name, prior in optional.items() if prior}
            | self.trend
        )

    def loading(self) -> np.ndarray:
        """(cell, contrast), with all terms' contrasts side by side."""
        return np.hstack([term.root[term.level] for term in self.terms])

    def cell_totals(self) -> np.ndarray:
        """(cell, site). With the units' totals they are sufficient for Poisson counts."""
        return np.eye(self.cell.max() + 1)[self.cell].T @ self.y

    def readout(self) -> tuple[np.ndarray, np.ndarray]:
        """The compared effects are (weights · fields[:, site].T).sum(axis=1), term by term."""
        weights, sites, first = [], [], 0
        for term in self.terms:
            levels, count = term.root.shape
            level, site = np.divmod(picked(levels * len(self.sites)), len(self.sites))
            weights.append(np.zeros((len(level), self.loading().shape[1])))
            weights[-1][:, first : first + count] = term.root[level]
            sites.append(site)
            first += count
        return np.vstack(weights), np.concatenate(sites)

    def quantities(self, draws: Arrays) -> Arrays:
        """The compared quantities, from (chain, draw, …) hyperparameters, "effects" and "unit"."""
        sizes = [len(picked(len(term.root) * len(self.sites))) for term in self.terms]
        parts = np.split(draws["effects"], np.cumsum(sizes)[:-1], axis=-1)
        effects = {term.name: part for term, part in zip(self.terms, parts, strict=True)}
        averages = [1.0, *self.covariates.mean(axis=(1, 2))]
        trend = sum(draws[name] * mean for name, mean in zip(self.trend, averages, strict=True))
        effects["mean"] = effects["mean"] + np.asarray(trend)[..., None]
        if self.level:
            effects["unit"] = draws["unit"][..., picked(len(self.y))]
        return {name: draws[name][..., None] for name in self.priors()} | effects


@dataclasses.dataclass(frozen=True)
class Pair:
    """Counts y[type, site] with log intensities b₁ + f₁ + u₁ and b₂ + slope · f₁ + f₂ + u₂.

    Attributes:
        fields: f₁ and f₂, under their types' names.
        noise: the prior of the sd of each white noise u, if there is any.
        padding: what the FFT adds to each axis, as a share of it.
    """

    sites: np.ndarray
    y: np.ndarray
    area: float
    fields: dict[str, Process]
    slope: Prior
    intercepts: tuple[Prior, ...]
    noise: Prior | None = None
    padding: float = 1.0
    sines: Sines | None = None

    def priors(self) -> dict[str, Prior]:
        noises = {f"{name}.noise": self.noise for name in self.fields if self.noise}
        intercepts = {f"intercept{index}": prior for index, prior in enumerate(self.intercepts)}
        return process_priors(self.fields) | noises | {"link.slope": self.slope} | intercepts

    def quantities(self, draws: Arrays) -> Arrays:
        named = {name: draws[name][..., None] for name in self.priors()}
        intercepts = np.concatenate([named.pop("intercept0"), named.pop("intercept1")], axis=-1)
        return named | {"trend.Intercept": intercepts, "log_intensity": draws["effects"]}


def process_priors(processes: dict[str, Process]) -> dict[str, Prior]:
    return {
        f"{name}.{part}": getattr(process, part)
        for name, process in processes.items()
        for part in ("scale", "length")
    }


def picked(size: int) -> np.ndarray:
    """Which of an effect's values, in C order, are compared."""
    return spread(size, PICKED)
