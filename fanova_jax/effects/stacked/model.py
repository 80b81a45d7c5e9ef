"""A Gaussian model in stacked form: from its specification to tables, and back to its effects."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32
from scipy.spatial import KDTree

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.marginal import linear_columns
from fanova_jax.effects.padding import grown, room_for, room_for_sites
from fanova_jax.effects.parameters import Noise, Outputs, ParameterSpace
from fanova_jax.effects.priors import StackedPriors
from fanova_jax.effects.stacked.bridging import Bridged
from fanova_jax.effects.stacked.completion import Gaps, drawn_excess
from fanova_jax.effects.stacked.covariates import Covariates, TrendParts, first_guess
from fanova_jax.effects.stacked.density import Completion, Ledger, Leftover, StackedDensity, Store
from fanova_jax.effects.stacked.effects import Shares, Source
from fanova_jax.effects.stacked.kernels import ZERO, Form, Profiles, StackedKernels
from fanova_jax.effects.stacked.knots import Knots, with_white_parts
from fanova_jax.effects.stacked.rows import Contrasts, Strata
from fanova_jax.solvers.base import relative_jitter

# The trend's place among the kernels has no part but its fixed matrix.
TREND = Form(None, ZERO, None, [], [])
MANY_VALUES, ROUNDING = 50_000, 1e-13


class RawDraw(NamedTuple):
    """A draw as compiled code gives it. The `seed` serves for what NumPy has yet to draw."""

    values: Float[Any, " entry"]
    fields: Float[Any, "field site"]
    coefficients: Float[Any, " coefficient"]
    seed: UInt32[Any, " 2"]


class StackedProgram(eqx.Module):
    """All that compiled code reads. Nothing in it names a term, or counts the units."""

    density: StackedDensity
    gaps: Gaps | None
    covariates: Covariates | None
    shares: Shares
    with_excess: Int[np.ndarray, ""]

    @property
    def has_latents(self) -> bool:
        return bool(len(self.density.roots) or self.gaps or self.covariates)

    def noise_sizes(self, completion: Completion) -> tuple[int, int]:
        """How many normal numbers `renewed` and `drawn` take."""
        chunk, renewal = completion.rows[0].size, completion.excess.size
        renewal += (len(self.density.loadings) - 1) * chunk if renewal else 0
        renewal += len(completion.coefficients) + (self.gaps.site.size if self.gaps else 0)
        return renewal, len(self.shares.chunk) * chunk + len(self.shares.trend)

    def renewed(self, store: Store, ledger: Ledger, noise: Noise) -> Completion:
        """The missing values, the covariates' coefficients and the excess, in turn."""
        completion = store.completion
        if self.gaps:
            rows = self.gaps.refilled(self.density, store, ledger, noise)
            store = store._replace(completion=(completion := completion._replace(rows=rows)))
        if self.covariates:
            completion = self.covariates.redrawn(self.density, store, ledger, noise)
            store = store._replace(completion=completion)
        if len(self.density.roots):
            excess = drawn_excess(self.density, store, ledger, self.with_excess, noise)
            completion = completion._replace(excess=excess)
        return completion

    def blank_draw(self, completion: Completion) -> tuple[Array, Array]:
        (_, slots, sites), (kernels, excess, _) = completion.rows.shape, completion.excess.shape
        fields = len(self.shares.kernel) * slots + kernels * excess
        columns = len(self.shares.trend) + len(completion.coefficients)
        return jnp.zeros((fields, sites)), jnp.zeros(columns)

    def drawn(self, store: Store, ledger: Ledger, noise: Noise) -> tuple[Array, Array]:
        standard = noise.take(len(self.shares.trend))
        white = noise.take(len(self.shares.chunk), *store.completion.rows.shape[1:])
        fields, standard = self.shares.drawn(self.density, store, ledger, white, standard)
        return fields, jnp.concatenate([standard, store.completion.coefficients])


class SplitRows(NamedTuple):
    """The data less the covariates at a first `guess`; what each missing value and each covariate
    adds to them; and a site's share of log |Σ|."""

    values: Float[np.ndarray, "row site"]
    gaps: Float[np.ndarray, "row missing"]
    covariates: Float[np.ndarray, "row covariate"]
    guess: Float[np.ndarray, " covariate"]
    log_volume: float


@dataclasses.dataclass(frozen=True, eq=False)
class Stacked:
    """See the module. With `knots`, the program knows no other sites."""

    spec: Specification
    contrasts: Contrasts
    trend: TrendParts
    knots: Knots | None = None

    @functools.cached_property
    def space(self) -> ParameterSpace:
        return ParameterSpace.of(self.spec)

    @functools.cached_property
    def split(self) -> SplitRows:
        return self.split_of(
            self.bridged.curves if self.bridged else self._guessed, self.missing[0]
        )

    def split_of(
        self, curves: Float[np.ndarray, "unit site"], gappy: Int[np.ndarray, " missing"]
    ) -> SplitRows:
        """`gappy` has the unit of each missing value."""
        spec, of_units = self.spec, self.trend.of_units
        units, unit = np.unique(gappy, return_inverse=True)
        impulses = 1.0 * (np.arange(spec.units)[:, None] == units)
        columns = np.hstack([impulses, of_units, curves])
        rows, log_volume = self.contrasts.split(spec, columns)
        gaps, covariates, values = np.hsplit(rows, np.cumsum([len(units), of_units.shape[1]]))
        # A row that is orthogonal to a covariate need not be solved again when that moves.
        covariates = covariates * (abs(covariates) > ROUNDING * abs(covariates).max(axis=0))
        within = slice(len(self.contrasts.turn), None)
        guess = first_guess(covariates[within], values[within])
        values = values - (covariates @ guess)[:, None]
        return SplitRows(values, gaps[:, unit], covariates, guess, log_volume)

    @functools.cached_property
    def bridged(self) -> Bridged | None:
        return self.bridged_by(self.knots) if self.knots else None

    def bridged_by(self, knots: Knots) -> Bridged | None:
        """None if there are no gaps."""
        return None if self._seen.all() else Bridged.of(knots, self._guessed, self._seen)

    @property
    def ignored_noise(self) -> float:
        """The share of its variance that bridging leaves out, at worst, of a fixed term's noise."""
        errors = is_error(forms_of(self.spec))
        levels = [t.level for t, is_one in zip(self.spec.terms, errors, strict=False) if not is_one]
        return (
            self.bridged.most_ignored(levels or [self.spec.terms[0].level]) if self.bridged else 0.0
        )

    @functools.cached_property
    def missing(self) -> tuple[np.ndarray, ...]:
        """The unit of each missing value, and its place among the program's sites."""
        return np.nonzero(self.bridged.missing if self.bridged else ~self._seen)

    @functools.cached_property
    def strata(self) -> Strata:
        return Strata.of(self.contrasts, len(self._rows.values) - len(self.contrasts.weights))

    @functools.cached_property
    def in_single_precision(self) -> list[str]:
        """The terms whose draws are kept so: large ones, whose own noise drowns the rounding."""
        terms, sites = self.spec.terms, len(self.spec.sites)
        noisy = (t for t, has in zip(terms, is_error(forms_of(self.spec)), strict=False) if has)
        return [term.name for term in noisy if term.loadings.shape[0] * sites > MANY_VALUES]

    @property
    def start(self) -> Completion:
        density = self.program.density
        rows = self.strata.chunked(self._rows.values)
        rows = grown(rows, len(density.stratum), rows.shape[1], self._room)
        excess = np.zeros((len(density.roots), self._excess, self._room))
        return Completion(excess, rows, self.split.guess)

    @property
    def program(self) -> StackedProgram:
        return self._built[0]

    @property
    def evened(self) -> StackedProgram:
        """With each row's excess as part of its own error. That is near enough to find a mode."""
        strata, density = self.strata, self.program.density
        weights, variances = strata.weights.copy(), strata.chunked(self.contrasts.variances)
        for stratum in np.unique(strata.stratum[: strata.with_terms]):
            weights[stratum] = variances[strata.stratum == stratum].sum((0, 1)) / strata.df[stratum]
        weights = grown(_with_trend(weights), len(density.df))
        weights = np.take_along_axis(weights, density.terms, axis=1) * (density.weights > 0)
        density = dataclasses.replace(density, weights=weights, loadings=0 * density.loadings)
        return dataclasses.replace(self.program, density=density)

    def outputs(self, raw: RawDraw) -> Outputs:
        """Of some draws of one chain."""
        spec, sources = self.spec, self._built[1]
        fields = [raw.fields[:, source.fields, : len(self._sites)] for source in sources]
        if self.knots:
            fields = self._at_all_sites(self.knots, fields, raw)
        effects = {
            term.name: (source.matrix @ each).reshape(len(each), *term.shape, len(spec.sites))
            for term, source, each in zip(spec.terms, sources, fields, strict=True)
        }
        effects |= {name: effects[name].astype(np.float32) for name in self.in_single_precision}
        standard = raw.coefficients[:, self.trend.order]
        coefficients = spec.trend.centre + standard @ spec.trend.transform.T
        values = dict(zip(self.space.names, raw.values.T, strict=True))
        return Outputs(values, coefficients, effects)

    def _at_all_sites(self, knots: Knots, fields: list[np.ndarray], raw: RawDraw) -> list[Any]:
        kernels, leftover = self.program.density.kernels, self.program.density.leftover
        assert leftover is not None
        noises = np.zeros((len(raw.values), len(self.spec.terms) + 1, len(self.spec.sites)))
        for noise, values in zip(noises, raw.values, strict=True):
            whole = leftover.profiles.at(kernels.squares(kernels.numbers(values)))[1]
            noise[:] = whole[:-1, : noise.shape[1]]
        rows, random = self._leftover[: len(self.contrasts.weights)], raw.seed.ravel().tolist()
        parts = self.contrasts, rows, self._built[1], fields, noises
        return with_white_parts(knots, *parts, np.random.default_rng(random))

    @functools.cached_property
    def _seen(self) -> Bool[np.ndarray, "unit site"]:
        return self.spec.on_grid(np.ones(len(self.spec.y))) > 0

    @property
    def _guessed(self) -> Float[np.ndarray, "unit site"]:
        return _filled(self.spec, self._seen)

    @functools.cached_property
    def _rows(self) -> SplitRows:
        """At the program's sites. Splines hold a constant, so the covariates stay as they are."""
        if self.knots is None:
            return self.split
        values, gaps, covariates, guess, _ = self.split
        columns = np.hstack([gaps, covariates, values @ self.knots.from_sites])
        between, within = np.split(columns, [len(self.contrasts.turn)])
        rows = np.vstack([between, np.linalg.qr(within, mode="r") if len(within) else within])
        gaps, covariates, values = np.hsplit(rows, np.cumsum([gaps.shape[1], len(guess)]))
        return self.split._replace(values=values, gaps=gaps, covariates=covariates)

    @functools.cached_property
    def _leftover(self) -> Float[np.ndarray, "row site"]:
        assert self.knots is not None
        return self.knots.leftover(self.split.values)

    @property
    def _sites(self) -> Float[np.ndarray, "site axis"]:
        return self.spec.sites[self.knots.at] if self.knots else self.spec.sites

    @property
    def _room(self) -> int:
        return room_for_sites(len(self._sites))

    @property
    def _excess(self) -> int:
        return room_for(max((root.shape[1] for root in self.contrasts.excess.values()), default=0))

    @functools.cached_property
    def _built(self) -> tuple[StackedProgram, list[Source]]:
        spec, strata = self.spec, self.strata
        trend = self.trend.of_sites.T
        trend = trend @ self.knots.from_sites if self.knots else trend
        density = self._density(trend := grown(trend, len(trend), self._room))
        gaps = covariates = None
        if len(site := self.missing[1]):
            gaps = Gaps.of(strata, self._rows.gaps, site, density)
        if self.trend.of_units.size:
            covariates = Covariates.of(strata, self._rows.covariates, density)
        shares, sources = Shares.of(spec, self.contrasts, strata, trend, self._excess)
        with_excess = np.asarray(strata.with_excess)
        return StackedProgram(density, gaps, covariates, shares, with_excess), sources

    def _density(self, trend: Float[np.ndarray, "coefficient site"]) -> StackedDensity:
        spec, strata, contrasts, room = self.spec, self.strata, self.contrasts, self._room
        forms = [*forms_of(spec), TREND]
        kernels = StackedKernels.of(forms, self.space.names, self._sites, room)
        kernels.floors[-1] = trend.T @ trend
        leftover = None
        count = room_for(len(strata.df), least=4)
        chunks = room_for(len(strata.rows) + 1, steps=1, least=max(8, 128 // len(strata.rows.T)))
        if self.knots:
            noises = typical_noises(spec, forms)
            blur = grown([self.knots.blur(noise) for noise in noises], len(forms), room, room)
            kernels = dataclasses.replace(kernels, blur=blur)
            leftover = self._left_by(self.knots, forms, count)
        weights = grown(_with_trend(strata.weights), count)
        terms = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights > 0).sum(1).max()]
        roots = [grown(root.T, self._excess).T for root in contrasts.excess.values()]
        loadings = strata.chunked(np.hstack([contrasts.weights[:, :0], *roots]))
        feels = weights[strata.stratum] > 0
        for kernel, root in contrasts.excess.items():
            feels[:, kernel] |= strata.chunked(root).any(axis=(1, 2))
        completed = np.arange(len(strata.rows)) < strata.with_excess
        for added in (self._rows.gaps, self._rows.covariates):
            completed |= strata.chunked(added).any(axis=(1, 2))
        sites = len(self._sites)
        return StackedDensity(
            priors=StackedPriors.of(self.space, spec.anchor),
            kernels=kernels,
            terms=terms.astype(np.uint32),
            weights=np.take_along_axis(weights, terms, axis=1),
            jitter=grown((strata.df == 0) * relative_jitter(room), count),
            df=grown(strata.df, count),
            stratum_reads=(weights > 0) @ kernels.reads,
            is_padding=1.0 * (np.arange(room) >= sites),
            stratum=grown(strata.stratum, chunks).astype(np.uint32),
            chunk_reads=grown(feels @ kernels.reads, chunks),
            completed=grown(completed, chunks),
            loadings=grown(loadings[: strata.with_excess], room_for(strata.with_excess) + 1),
            roots=strata.roots.astype(np.uint32),
            constant=np.asarray(sites * (self.split.log_volume + spec.units * np.log(2 * np.pi))),
            leftover=leftover,
        )

    def _left_by(self, knots: Knots, forms: list[Form], count: int) -> Leftover:
        """Only rows of pure error count, since detail that an effect loses is no noise."""
        strata, contrasts, sites = self.strata, self.contrasts, self.spec.sites
        between, within = np.split(self._leftover**2, [len(contrasts.turn)])
        pure = ~contrasts.variances[:, ~is_error(forms[:-1])].any(axis=1) & ~contrasts.has_excess
        df, squares = np.zeros(count), np.zeros((count, len(sites)))
        np.add.at(df, strata.stratum, strata.chunked(1.0 * pure).sum(axis=1))
        np.add.at(squares, strata.stratum, strata.chunked(between * pure[:, None]).sum(axis=1))
        if len(within):
            df[strata.stratum[-1]] = contrasts.residual_df
            squares[strata.stratum[-1]] = within.sum(axis=0)
        room = room_for_sites(len(sites))
        freedom = (self.bridged or knots).freedom
        df, squares = (grown(x, count, room) for x in (np.outer(df, freedom), squares))
        return Leftover(Profiles.of(forms, sites, room), df, squares)


def forms_of(spec: Specification) -> list[Any]:
    return [Form.of(kernel) for kernel in spec.kernels()]


def is_error(forms: list[Form]) -> np.ndarray:
    """The residual, and the terms that have noise of their own, as random ones do."""
    return np.array([form.noise is not None for form in forms[:-1]] + [True])


def typical_noises(spec: Specification, forms: list[Form]) -> Float[np.ndarray, "kernel site"]:
    """Each kernel's white variance, where its parameters start."""
    scales = [[getattr(scale, "start", scale) for scale in form.scales()] for form in forms]
    profiles = Profiles.of(forms, spec.sites, len(spec.sites))
    return profiles.at(np.transpose(scales)[..., None] ** 2)[1]


def _with_trend(weights: np.ndarray) -> np.ndarray:
    """The trend lies in the same rows as the mean."""
    return np.column_stack([weights, weights[:, 0]])


def _filled(
    spec: Specification, seen: Bool[np.ndarray, "unit site"]
) -> Float[np.ndarray, "unit site"]:
    """The response less the trend's centre. A gap gets its site's mean, plus what its unit has
    over the mean at the nearest site."""
    grid = spec.on_grid(linear_columns(spec)[-1])
    means = grid.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    for unit in np.flatnonzero(~seen.all(axis=1) & seen.any(axis=1)):
        known = seen[unit]
        nearest = KDTree(spec.sites[known]).query(spec.sites[~known])[1]
        grid[unit, ~known] = means[~known] + (grid[unit] - means)[known][nearest]
    return grid
