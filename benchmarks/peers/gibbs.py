"""The Gibbs sampler of Kaufman and Sain (2010, section 2.3) on LAPACK, a process for each chain.

Contrasts and coefficients come from their normal conditionals. Each length takes a Metropolis step
with its variance integrated out, and the variance then comes from its truncated inverse gamma. The
blocks are visited in random order. Factors are kept until a proposal is accepted, and a contrast
costs one factorisation, by Matheron's rule.
"""

import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import repeat

import numpy as np
from scipy import linalg, special
from threadpoolctl import threadpool_limits

from benchmarks.matern import tabulated
from benchmarks.measure import Run
from benchmarks.peers import pacing
from benchmarks.problem import JITTER, Anova, Arrays
from benchmarks.worker import Settings

WARMUP, ACCEPTANCE = 300, 0.44
cholesky = partial(linalg.cholesky, lower=True, check_finite=False)
solve_lower = partial(linalg.solve_triangular, lower=True, check_finite=False)


class Covariance:
    """One process's variance and length, with its correlation matrix and that matrix's factor."""

    def __init__(self, problem: Anova, name: str) -> None:
        self.process, self.size = problem.processes()[name], len(problem.sites)
        if (self.process.scale.kind, self.process.length.kind) != ("RootUniform", "Uniform"):
            raise ValueError("The Gibbs sampler needs uniform priors on variances and lengths.")
        below = np.tril_indices(self.size, -1)
        self.log_distance = np.log(problem.distances()[below])
        self.flat = np.ravel_multi_index(below, (self.size,) * 2, order="F")
        self.variance, self.length = self.process.scale.start() ** 2, self.process.length.start()
        self.matrix, self.lower = self.factor(self.length)
        self.step = 0.1

    def factor(self, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Only the lower triangle is filled."""
        entries = np.zeros(self.size**2)
        entries[self.flat] = tabulated(self.process.nu, self.log_distance - np.log(length))
        entries[:: self.size + 1] = 1 + JITTER
        matrix = entries.reshape(self.size, self.size, order="F")
        return matrix, cholesky(matrix)

    def integrated(self, lower: np.ndarray, fields: np.ndarray) -> tuple[float, float]:
        """log p(fields | length) up to a constant, and the rate of the precision's gamma."""
        rate, shape = (solve_lower(lower, fields.T) ** 2).sum() / 2, fields.size / 2 - 1
        mass = special.gammaincc(shape, rate / self.process.scale.numbers[1])
        with np.errstate(divide="ignore"):
            log_mass = np.log(mass)
        return log_mass - shape * np.log(rate) - len(fields) * np.log(np.diag(lower)).sum(), rate

    def update(self, fields: np.ndarray, random: np.random.Generator, gain: float) -> None:
        current, rate = self.integrated(self.lower, fields)
        move, chance = self.step * random.normal(), 0.0
        length, (low, high) = self.length * np.exp(move), self.process.length.numbers
        if low < length < high:
            matrix, lower = self.factor(length)
            proposed, new_rate = self.integrated(lower, fields)
            chance = np.exp(min(0.0, proposed - current + move))
            if random.random() < chance:
                self.length, self.matrix, self.lower, rate = length, matrix, lower, new_rate
        self.step *= np.exp(gain * (chance - ACCEPTANCE))
        shape = fields.size / 2 - 1
        mass = special.gammaincc(shape, rate / self.process.scale.numbers[1])
        self.variance = rate / special.gammainccinv(shape, mass * (1 - random.random()))

    def colour(self, white: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variance) * white @ self.lower.T

    def regress(
        self, values: np.ndarray, weight: float, prior: tuple[float, ...], white: float
    ) -> float:
        """A draw of b, given values ~ N(b · 1, covariance / weight) and b's normal prior."""
        one, data = solve_lower(self.lower, np.column_stack([np.ones(self.size), values])).T
        weight /= self.variance
        precision = weight * one @ one + prior[1] ** -2
        return (weight * one @ data + prior[0] / prior[1] ** 2) / precision + white / precision**0.5


def conditional_fields(
    term: Covariance, residual: Covariance, averages: np.ndarray, count: float, white: np.ndarray
) -> np.ndarray:
    """A draw of f ~ N(0, K), given averages ~ N(f, Σ / count), from (2, field, site) noise."""
    prior, noise = term.colour(white[0]), residual.colour(white[1]) / np.sqrt(count)
    total = term.variance * term.matrix + residual.variance / count * residual.matrix
    lower = cholesky(total, overwrite_a=True)
    solved = linalg.cho_solve((lower, True), (averages - prior - noise).T, check_finite=False)
    return prior + term.variance * (term.lower @ (term.lower.T @ solved)).T


class Chain:
    """The design must be balanced, with covariates that vary by unit and are centred by cell."""

    def __init__(self, problem: Anova, seed: list[int]) -> None:
        self.problem, self.random = problem, np.random.default_rng(seed)
        self.design = np.hstack([problem.loading()[problem.cell], problem.covariates[:, :, 0].T])
        gram = self.design.T @ self.design
        self.counts = np.diag(gram)
        if not np.allclose(gram, np.diag(self.counts)) or problem.noise:
            raise ValueError("The Gibbs sampler needs an orthogonal design and no white noise.")
        self.averages = self.design.T @ problem.y / self.counts[:, None]
        # A row for each contrast and then each covariate. The mean's row holds the intercept too.
        self.rows, self.intercept = self.averages.copy(), self.averages[0].mean()
        ends = np.cumsum([0, *(term.root.shape[1] for term in problem.terms)])
        self.parts = {t.name: slice(*ends[i : i + 2]) for i, t in enumerate(problem.terms)}
        self.slopes = dict(zip(list(problem.trend)[1:], range(ends[-1], len(gram)), strict=True))
        self.covariances = {name: Covariance(problem, name) for name in problem.processes()}
        self.weights, self.site = problem.readout()
        self.warmup, self.seconds = 0, 0.0
        self.draws: list[Arrays] = []

    def centred(self, name: str) -> np.ndarray:
        if name == "residual":
            return self.problem.y - self.design @ self.rows
        return self.rows[self.parts[name]] - self.intercept * (name == "mean")

    def draw_term(self, name: str) -> None:
        part, centre = self.parts[name], self.intercept * (name == "mean")
        self.rows[part] = centre + conditional_fields(
            self.covariances[name],
            self.covariances["residual"],
            self.averages[part] - centre,
            self.counts[part.start],
            self.random.normal(size=(2, *self.rows[part].shape)),
        )

    def draw_coefficient(self, name: str) -> None:
        prior, white = self.problem.trend[name].numbers, self.random.normal()
        if (row := self.slopes.get(name)) is None:
            self.intercept = self.covariances["mean"].regress(self.rows[0], 1.0, prior, white)
        else:
            residual = self.covariances["residual"]
            self.rows[row] = residual.regress(self.averages[row], self.counts[row], prior, white)

    def draw_covariance(self, name: str, gain: float) -> None:
        self.covariances[name].update(self.centred(name), self.random, gain)

    def sweep(self, gain: float = 0.0) -> Arrays:
        steps = [partial(self.draw_term, name) for name in self.parts]
        steps += [partial(self.draw_coefficient, name) for name in self.problem.trend]
        steps += [partial(self.draw_covariance, name, gain) for name in self.covariances]
        for index in self.random.permutation(len(steps)):
            steps[index]()
        fields = np.vstack([self.centred(name) for name in self.parts])
        draw = {"effects": (self.weights * fields[:, self.site].T).sum(axis=1)}
        draw |= {name: self.rows[row, 0] for name, row in self.slopes.items()}
        for name, cov in self.covariances.items():
            draw |= {f"{name}.scale": np.sqrt(cov.variance), f"{name}.length": cov.length}
        return draw | {"trend.Intercept": self.intercept}


def advance(chain: Chain, seconds: float, warming: bool) -> Chain:
    begun = time.perf_counter()
    with threadpool_limits(1, user_api="blas"):
        while time.perf_counter() - begun < seconds and not (warming and chain.warmup == WARMUP):
            if warming:
                chain.warmup += 1
                chain.sweep(gain=3 / np.sqrt(chain.warmup + 8))
            else:
                chain.draws.append(chain.sweep())
    chain.seconds += 0.0 if warming else time.perf_counter() - begun
    return chain


def runs(problem: Anova, settings: Settings, started: float) -> Iterator[Run]:
    chains = [Chain(problem, [settings.seed, index]) for index in range(settings.chains)]
    begun = time.perf_counter()
    with ProcessPoolExecutor(len(chains)) as pool:
        chains = list(pool.map(advance, chains, repeat(settings.limit / 3), repeat(True)))
        for deadline in pacing.deadlines(settings.limit - (time.perf_counter() - begun)):
            seconds = deadline - time.perf_counter()
            chains = list(pool.map(advance, chains, repeat(seconds), repeat(False)))
            total = time.perf_counter() - started
            each_chain = [pacing.stacked(chain.draws) for chain in chains]
            if kept := pacing.trimmed(each_chain, [chain.seconds for chain in chains]):
                details = {"warmup": min(chain.warmup for chain in chains)}
                yield Run(problem.quantities(kept[0]), total, begun - started, kept[1], details)
