"""Draws at new rows, each by itself, and at new sites, jointly so that bands hold.

All noise is keyed on the draw, the function and the site, so that a row gets the same draws
whichever others are asked for. A new level's or unit's function is drawn at a fixed set of the
data's sites, its *anchors*, and carried from there to the rows like any term.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import ndtr

from fanova_jax.design import columns as checked
from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.design.transforms import TRANSFORMS
from fanova_jax.effects.assembly import hat_weights, read_trials
from fanova_jax.effects.batched import loading_matrices, variances
from fanova_jax.effects.components import Smooth, Term
from fanova_jax.effects.families import draw_observations, expected_values
from fanova_jax.effects.kriging import Kriging
from fanova_jax.effects.link_term import LinkTerm
from fanova_jax.effects.multitype.assembly import by_type
from fanova_jax.effects.rng import Keys, fold, key_of, normals, site_keys
from fanova_jax.effects.tails import Tails
from fanova_jax.errors import InputError, check_memory
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import bind
from fanova_jax.kernels.scaled import stencil
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import AtRows, Chosen, Fitted
from fanova_jax.posterior.labels import SAMPLE, free_name, label_effect, sample_coordinates
from fanova_jax.posterior.multitype.fitted import JointFitted
from fanova_jax.posterior.prediction import newdata
from fanova_jax.posterior.spread import multipliers_at, replicate_sd
from fanova_jax.solvers.ordering import max_min_order, on_lattice

ANCHORS = 200
# From the numbers of some draws and the keys of some sites, to white noise (draw, function, site).
Whites = Callable[[Chosen, Keys], np.ndarray]


@computing()
def predict(fitted: Fitted, new: Any, kind: str, seed: int) -> xr.DataArray:
    layout, spec, terms = fitted.draws.layout, fitted.spec, fitted.terms()
    table = newdata.new_rows(new, kind, fitted.draws)
    for name in layout.levels if spec.types > 1 else ():
        checked.column(table, name)  # a joint model has no intensity of the average type
    places = newdata.read_sites(fitted, terms[0][0].kernel, table)
    levels = newdata.read_levels(layout, fitted.arguments.get("levels"), table)
    rows = _Rows(fitted, table, seed, places, levels)
    trials = np.ones(len(table)) if kind == "link" else read_trials(table, spec.family)
    total, values = rows.offset() + rows.predictor(terms), fitted.values(rows.draws)
    regressors, seen = fitted.trend.matrix(table), fitted.trend.matrix(layout.rows)
    newdata.notice_far_values(table, fitted.trend.names, regressors, seen)
    if spec.active_link_term is not None:
        total += _linked(cast(JointFitted, fitted), rows, spec.active_link_term)

    unit_sd = replicate_sd(spec) * multipliers_at(fitted.draws, levels.codes)
    transform = TRANSFORMS.get(layout.transform or "") if kind != "link" else None

    def sd() -> AtRows:
        each = (variances(part.kernel, rows.sites, values, len(total)) for part in spec.per_unit)
        return np.sqrt(sum(each, np.zeros((len(total), len(rows.sites)))))[:, rows.site] * unit_sd

    if kind == "observation":
        unit, labels = rows.units()
        for part in spec.per_unit:
            keys = fitted.unit_keys(seed, part.name, labels)
            total += unit_sd * rows.from_prior(part.kernel, partial(normals, keys), unit)
        keys = fold(fitted.unit_keys(seed, "observed", labels)[unit], rows.keys[rows.site])
        total = draw_observations(spec.family, values, total, trials, keys)
        if spec.tails:
            total += rows.departures(spec.tails, unit, labels)
        total = transform.inverse(total) if transform else total
    elif transform:
        total = transform.expected(total, sd())
    elif kind == "mean":
        total = expected_values(spec.family, values, total, sd, trials)
    total = total.reshape(*fitted.draws.shape, -1)
    columns = {free_name(str(k), (*SAMPLE, "row")): ("row", v.to_numpy()) for k, v in table.items()}
    coords = sample_coordinates(total) | columns
    return xr.DataArray(
        total, coords, (*SAMPLE, "row"), layout.column if transform else layout.response
    )


class _Rows:
    """A checked table, with each row's site and levels."""

    def __init__(
        self,
        fitted: Fitted,
        table: pd.DataFrame,
        seed: int,
        places: np.ndarray,
        levels: newdata.RowLevels,
    ) -> None:
        self.fitted, self.table, self.seed, self.levels = fitted, table, seed, levels
        self.layout, self.draws = fitted.draws.layout, np.arange(fitted.draws.count)
        self.sites, self.site = np.unique(places, axis=0, return_inverse=True)
        self.keys = site_keys(self.sites, self.layout.sites)

    def offset(self) -> Float[np.ndarray, " row"]:
        given, table = self.fitted.arguments.get("offset"), self.table
        given = "offset" if isinstance(given, np.ndarray) and given.ndim else given
        offset = checked.numbers(table, given) if isinstance(given, str) else given or 0.0
        area = newdata.log_area(table) if self.fitted.draws.has_points else np.zeros(len(table))
        return offset + area

    def units(self) -> tuple[Int[np.ndarray, " row"], list[list[str]]]:
        """Each row's new unit, and each unit's labels."""
        naming = dict(self.levels.labels)
        for name in checked.as_names(self.fitted.arguments.get("unit")):
            if name not in naming and newdata.has_column(self.table, name):
                naming[name] = newdata.label_keys(checked.column(self.table, name))
        ranks = [np.unique(labels, return_inverse=True)[1] for labels in naming.values()]
        unit = checked.combine(ranks, len(self.table))
        return unit, [[v[row] for v in naming.values()] for row in checked.first_rows(unit)]

    def predictor(self, terms: list[tuple[Term, TermSpec]]) -> AtRows:
        """The trend and the terms. A term whose covariate is left out adds nothing."""
        columns, types = self.fitted.trend.matrix(self.table), self.fitted.spec.types
        if types > 1:
            columns = by_type(columns, next(iter(self.levels.codes.values())), types)
        total = self.fitted.coefficients(self.draws) @ columns.T
        for term, named in terms:
            covariate = named.smooth or named.slope
            if covariate is None or newdata.has_column(self.table, covariate):
                total += self.term(term, named)
        return total

    def term(self, term: Term, named: TermSpec) -> AtRows:
        curves = newdata.term_curves(named, term.existing(), self.levels, self.table)
        if isinstance(term, Smooth):
            return self._smooth(term, curves, _read_hats(self.table, str(named.smooth), term.knots))
        multiplier = np.ones(len(self.table))
        if named.slope:
            seen = self.layout.units[named.slope].to_numpy(float)
            asked = checked.numbers(self.table, named.slope)
            newdata.notice_far_values(self.table, [named.slope], asked[:, None], seen[:, None])
            multiplier = asked - seen.mean()
        known = curves.weights * np.array([not labels for labels in curves.new])[:, None]
        keys = self.fitted.keys(self.seed, term)
        total = np.empty((len(self.draws), len(self.table)))
        for part, drawn in carried(self.fitted, term, known, self.sites, keys, jointly=False):
            total[part] = drawn[:, curves.of_row, self.site]
        if any(curves.new):
            whites = partial(self._new_levels, term, curves)
            total += self.from_prior(term.kernel, whites, curves.of_row)
        return total * multiplier

    def departures(self, tails: Tails, unit: np.ndarray, labels: list[list[str]]) -> AtRows:
        """What the Student tails add to new units."""

        def student(keys: Keys) -> Float[np.ndarray, "draw key"]:
            uniforms = ndtr(normals(keys, self.draws, np.arange(2, dtype=np.uint64)))
            return tails.from_uniforms(uniforms[..., 0], uniforms[..., 1])

        embed = self.fitted.spec.kernels()[-1].embed
        near = stencil(np.asarray(embed(self.layout.sites)), np.asarray(embed(self.sites)))
        keys = self.fitted.unit_keys(self.seed, "departures", labels)
        total = near.read(tails.scale)[self.site] * student(fold(keys[unit], self.keys[self.site]))
        for index, shape in enumerate(near.read(tails.shapes)):
            total += student(fold(keys, [index]))[:, unit] * shape[self.site]
        return total

    def from_prior(self, kernel: Kernel, whites: Whites, of_row: Int[np.ndarray, " row"]) -> AtRows:
        """New functions with this kernel, of which each row reads one."""
        anchors, total = self.layout.sites, np.empty((len(self.draws), len(self.table)))
        if len(anchors) > ANCHORS:
            points = on_lattice(np.asarray(kernel.embed(anchors)))
            anchors = anchors[max_min_order(points)[:ANCHORS]]
        first = Kriging(kernel, anchors[:0], anchors, jointly=True)
        second = Kriging(kernel, anchors, self.sites, jointly=False)
        functions = 2 * (of_row.max() + 1) * len(second.sites)
        width = first.width + second.width + functions + len(of_row)
        for part in chunks(len(total), width):
            chosen, values = self.draws[part], self.fitted.values(self.draws[part])
            drawn = first.from_prior(values, whites(chosen, _numbered(anchors)))
            drawn = second.given(values, len(chosen))(drawn, whites(chosen, self.keys))
            total[part] = drawn[:, of_row, self.site]
        return total

    def _new_levels(
        self, term: Term, curves: newdata.Curves, chosen: Chosen, sites: Keys
    ) -> np.ndarray:
        """White noise for each curve: that of its new levels, or zero if it has none."""
        values = self.fitted.values(chosen)
        loadings = curves.weights @ loading_matrices(term.loadings, values, len(chosen))
        each = []
        for curve, labels in enumerate(curves.new):
            used = loadings[:, curve].any(axis=0) & bool(labels)
            keys = self.fitted.keys(self.seed, term, *labels)[used]
            each.append(loadings[:, curve : curve + 1, used] @ normals(keys, chosen, sites))
        return np.concatenate(each, axis=1)

    def _smooth(self, term: Smooth, curves: newdata.Curves, hats: np.ndarray) -> AtRows:
        known = curves.weights * np.array([not labels for labels in curves.new])[:, None]
        drawn, knots = known @ self.fitted.effect(term.name, self.draws), term.knots[:, None]
        if any(curves.new):
            white = self._new_levels(term, curves, self.draws, _numbered(knots))
            prior = Kriging(term.kernel, knots[:0], knots, jointly=True)
            drawn += prior.from_prior(self.fitted.values(self.draws), white)
        total = np.empty((len(self.draws), len(hats)))
        for curve in range(len(known)):
            total[:, curves.of_row == curve] = drawn[:, curve] @ hats[curves.of_row == curve].T
        return total


def _linked(fitted: JointFitted, rows: _Rows, term: LinkTerm) -> AtRows:
    """What a link term adds, from the source as it is predicted one lag behind each row."""
    ((by, row_type),), sites, terms = rows.levels.codes.items(), rows.layout.sites, fitted.terms()
    if term.source == "latent" and term.lag and len(fitted.trend.names) > 1:
        raise InputError('A lagged link with source="latent" predicts only without covariates.')
    places = rows.sites[rows.site] - term.lag * np.eye(sites.shape[1])[0]
    levels = rows.levels._replace(codes={by: 0 * row_type})
    source = _Rows(fitted, rows.table, rows.seed, places, levels)
    if term.source == "counts":
        x = np.tile(term.counts[0, KDTree(sites).query(places)[1]], (len(rows.draws), 1))
    else:
        x = source.term(*terms[0]) if term.source == "field" else source.predictor(terms)
    if term.centring is not None:
        x -= fitted.field(term.field, rows.draws) @ term.centring[0, : len(sites)]
    values = fitted.values(rows.draws)
    for draw in rows.draws:
        gained = bind(term, {name: v[draw] for name, v in values.items()}).effect(x[draw, None])
        x[draw] = gained[row_type, np.arange(len(row_type))]
    return x


def _numbered(sites: np.ndarray) -> Keys:
    return fold(key_of("anchor"), np.arange(len(sites)))


def _read_hats(table: pd.DataFrame, name: str, knots: np.ndarray) -> Float[np.ndarray, "row knot"]:
    """The rows' weights on a smooth's knots."""
    values = checked.numbers(table, name)
    checked.refuse(
        checked.column(table, name),
        (values < knots[0]) | (values > knots[-1]),
        f"a value beyond the range of its smooth, {knots[0]:.6g} to {knots[-1]:.6g}",
        "Stay within it, or put the covariate in `trend`.",
    )
    return hat_weights(values, knots)


def site_table(layout: Layout, at: Any) -> pd.DataFrame:
    """`at` is a table or dict with the domain's columns, or an array with a row for each site."""
    if isinstance(at, list | tuple | range | np.ndarray | pd.Index | pd.Series) or np.isscalar(at):
        if isinstance(at, str):
            return newdata.as_table(at)
        array = np.atleast_1d(np.asarray(at))
        array = array[:, None] if array.ndim == 1 else array
        if array.shape[1:] != (len(layout.over),):
            raise InputError(
                f"`at` has the shape {array.shape}. Give a row for each site, and a column for "
                f"each of {', '.join(layout.over)}."
            )
        at = dict(zip(layout.over, array.T, strict=True))
    return newdata.as_table(at)


def carried(
    fitted: Fitted, term: Term, weights: np.ndarray, sites: np.ndarray, keys: Keys, jointly: bool
) -> Iterator[tuple[slice, Float[np.ndarray, "draw curve site"]]]:
    """Some averages of a term's levels at new sites, a few draws at a time.

    `weights` has a row for each curve, and `keys` one for each of the term's fields.
    """
    old = fitted.draws.layout.sites
    kriging, places = Kriging(term.kernel, old, sites, jointly), site_keys(sites, old)
    for part in chunks(fitted.draws.count, kriging.width + sum(weights.shape) * len(kriging.sites)):
        chosen = np.arange(part.start, part.stop)
        values, (fields, centre, constant) = fitted.values(chosen), fitted.process(term, chosen)
        noise = np.zeros((len(chosen), len(weights), len(sites)))
        if len(kriging.fresh):
            loadings = weights @ loading_matrices(term.loadings, values, len(chosen))
            noise = loadings @ normals(keys, chosen, places)
        extend = kriging.given(values, len(chosen), constant)
        yield part, extend(weights @ fields, noise) + weights @ centre


@computing()
def refine(fitted: Fitted, names: Sequence[str], at: Any) -> Draws:
    """Draws that hold just these terms, at the sites `at`. Their layout has no rows."""
    fitted.require_terms("terms to draw at other sites")
    layout, terms = fitted.draws.layout, {term.name: term for term in fitted.spec.terms}
    if others := [name for name in names if name not in terms]:
        raise InputError(
            f"`at` gives the terms over the domain, which are {', '.join(terms)}, and not "
            f"{others[0]!r}. Use fit.predict for smooth terms and new units."
        )
    table = site_table(layout, at)
    places = newdata.read_sites(fitted, terms["mean"].kernel, table)
    size = 8.0 * fitted.draws.count * len(table) * sum(np.prod(terms[name].shape) for name in names)
    check_memory(2 * size, f"Effects at {len(table):,} sites", "Ask for fewer sites.")
    labels = {name: checked.coordinates(table, name).to_numpy() for name in layout.over}
    finer = dataclasses.replace(layout, sites=places, site_labels=labels)
    sites, site = np.unique(places, axis=0, return_inverse=True)
    effects = {}
    for named in (spec for spec in layout.terms if spec.name in names):
        term = terms[named.name]
        keys = fold(key_of(fitted.draws.run.get("seed"), term.name), np.arange(term.count))
        each = np.eye(term.loadings.shape[0])
        drawn = np.empty((fitted.draws.count, len(each), len(table)))
        for part, curves in carried(fitted, term, each, sites, keys, jointly=True):
            drawn[part] = curves[..., site]
        if term.name == "mean":
            rows = layout.rows.iloc[np.zeros(len(table), int)].assign(**labels)
            columns = fitted.trend_in_mean(fitted.trend.matrix(rows.set_axis(table.index)))
            drawn[:, 0] += fitted.coefficients(np.arange(fitted.draws.count)) @ columns.T
        drawn[:, ~term.existing().ravel()] = np.nan
        shape = (*fitted.draws.shape, *term.shape, len(table))
        effects[term.name] = label_effect(finer, named, drawn.reshape(shape))
    return dataclasses.replace(fitted.draws, layout=finer, effects=effects)
