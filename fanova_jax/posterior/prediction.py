"""Predictions for the rows of a table.

All noise is keyed on the draw, the function and the site, so that a row gets the same draws
whichever others are asked for. A new level's or unit's function is drawn at a fixed set of the
data's sites, its *anchors*, and carried from there to the rows like any term.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from fanova_jax.design import columns as checked
from fanova_jax.design.structure import TermSpec
from fanova_jax.effects.assembly import hat_weights
from fanova_jax.effects.drawwise import root_matrices, variances
from fanova_jax.effects.kriging import Kriging
from fanova_jax.effects.terms import Smooth, Term
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.posterior import requests
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.extrapolation import notice_far_sites, notice_far_values
from fanova_jax.posterior.fitted import Chosen, Fitted
from fanova_jax.posterior.keyed import Keys, fold, key_of, normals, site_keys
from fanova_jax.posterior.observing import AtRows, draw_observations, expected_values, label_rows
from fanova_jax.solvers.ordering import max_min_order, on_lattice

ANCHORS = 200


def predict(fitted: Fitted, new: Any, kind: str, seed: int) -> xr.DataArray:
    rows = _Rows(fitted, requests.new_rows(new, kind, fitted.draws), seed)
    layout, spec, family, table = fitted.draws.layout, fitted.spec, fitted.family, rows.table
    specs = {term.name: term for term in layout.terms}
    adders = [rows.term(term, specs[term.name]) for term in spec.terms]
    adders += [rows.smooth(term, specs[term.name]) for term in spec.smooths]
    everything = np.arange(fitted.count)
    trials = np.ones(len(table)) if kind == "link" else rows.trials()
    regressors = fitted.trend.matrix(table)
    notice_far_values(table, fitted.trend.names, regressors, spec.trend.columns)
    total = rows.offset() + fitted.coefficients(everything) @ regressors.T
    for add in adders:
        add(total)
    own = {name: k for name, k in [("unit", spec.level), ("residual", spec.residual)] if k}
    values = fitted.values(everything)
    if kind == "observation":
        for name, kernel in own.items():
            rows.add_units(total, name, kernel)
        if family is not None:
            keys = fold(rows.unit_keys("observed")[rows.unit], rows.keys[rows.site])
            total = draw_observations(family, values, total, trials, keys)
    elif kind == "mean" and family is not None:
        spread = sum(variances(k, rows.sites, values, fitted.count) for k in own.values())
        sd = np.sqrt(spread + np.zeros((fitted.count, len(rows.sites))))[:, rows.site]
        total = expected_values(family, values, total, sd * rows.unit_sd()[:, None], trials)
    return label_rows(fitted.draws, table, total)


class _Rows:
    """A checked table. `term` and `smooth` check more, and return what adds their draws."""

    def __init__(self, fitted: Fitted, table: pd.DataFrame, seed: int) -> None:
        layout = fitted.draws.layout
        self.fitted, self.table, self.layout = fitted, table, layout
        self.seed = f"{fitted.draws.run.get('seed')} {seed}"
        places = requests.read_sites(layout, table)
        requests.check_reach(layout, fitted.solver, fitted.family is not None, table, places)
        notice_far_sites(layout, fitted.spec.terms[0].kernel, table, places)
        self.sites, self.site = np.unique(places, axis=0, return_inverse=True)
        self.keys = site_keys(self.sites, layout.sites)
        self.levels = requests.read_levels(layout, fitted.arguments.get("levels"), table)
        naming = dict(self.levels.labels)
        for name in checked.as_names(fitted.arguments.get("unit")):
            if name not in naming and requests.has_column(table, name):
                naming[name] = requests.label_keys(checked.column(table, name))
        ranks = [np.unique(own, return_inverse=True)[1] for own in naming.values()]
        self.unit = checked.combine(ranks, len(table))
        self.unit_labels = [
            [v[row] for v in naming.values()] for row in checked.first_rows(self.unit)
        ]

    def offset(self) -> Float[np.ndarray, " row"]:
        given, table = self.fitted.arguments.get("offset"), self.table
        given = "offset" if isinstance(given, np.ndarray) and given.ndim else given
        offset = checked.numbers(table, given) if isinstance(given, str) else given or 0.0
        if "area" in self.fitted.draws.extras:
            return offset + requests.log_area(table)
        return offset + np.zeros(len(table))

    def trials(self) -> Float[np.ndarray, " row"]:
        given = getattr(self.fitted.family, "trials", 1)
        if isinstance(given, str):
            return checked.counts(self.table, given)
        return np.full(len(self.table), float(given))

    def term(self, term: Term, named: TermSpec) -> Callable[[AtRows], None]:
        fitted, multiplier = self.fitted, np.ones(len(self.table))
        curves = requests.term_curves(named, term.existing(), self.levels, self.table)
        if named.slope and requests.has_column(self.table, named.slope):
            fitted_at = self.layout.units[named.slope].to_numpy(float)
            asked = checked.numbers(self.table, named.slope)
            notice_far_values(self.table, [named.slope], asked[:, None], fitted_at[:, None])
            multiplier = asked - fitted_at.mean()
        elif named.slope:
            return lambda total: None
        known = curves.weights * np.array([not labels for labels in curves.new])[:, None]

        def add(total: AtRows) -> None:
            kriging = Kriging(term.kernel, self.layout.sites, self.sites, jointly=False)
            width = kriging.width + len(self.table) + sum(known.shape) * len(kriging.sites)
            for part in chunks(fitted.count, width):
                chosen = np.arange(part.start, part.stop)
                values, process = fitted.values(chosen), fitted.process(term, chosen)
                noise = np.zeros((len(chosen), len(known), len(self.sites)))
                if len(kriging.fresh):
                    loading = known @ root_matrices(term.root, values, len(chosen))
                    noise = loading @ normals(self._contrast_keys(term), chosen, self.keys)
                extend = kriging.given(values, len(chosen), process.level)
                drawn = extend(known @ process.fields, noise) + known @ process.centre
                total[part] += drawn[:, curves.of_row, self.site] * multiplier
            if any(curves.new):
                self._add_new_levels(total, term, curves, multiplier)

        return add

    def smooth(self, term: Smooth, named: TermSpec) -> Callable[[AtRows], None]:
        if not requests.has_column(self.table, str(named.smooth)):
            return lambda total: None
        curves = requests.term_curves(named, term.existing(), self.levels, self.table)
        hats = read_hats(self.table, str(named.smooth), term.knots)

        def add(total: AtRows) -> None:
            chosen = np.arange(self.fitted.count)
            effect, values = self.fitted.effect(term.name, chosen), self.fitted.values(chosen)
            for curve, (weights, labels) in enumerate(zip(curves.weights, curves.new, strict=True)):
                own, rows = effect, curves.of_row == curve
                if labels:
                    knots = term.knots[:, None]
                    white = normals(self._contrast_keys(term, *labels), chosen, _numbered(knots))
                    prior = Kriging(term.kernel, knots[:0], knots, jointly=True)
                    own = prior.given(values, len(chosen))(white[..., :0], white)
                    own = root_matrices(term.root, values, len(chosen)) @ own
                total[:, rows] += weights @ own @ hats[rows].T

        return add

    def unit_keys(self, name: str) -> Keys:
        return np.concatenate([key_of(self.seed, name, *own) for own in self.unit_labels])

    def unit_sd(self) -> Float[np.ndarray, " draw"]:
        """A unit's sd over its kernel's: one, unless replicates have a covariance of their own."""
        root, count = self.fitted.spec.replicates, self.fitted.count
        if root is None or free_parameters(root):
            return np.ones(count)
        return np.full(count, np.sqrt(np.square(np.asarray(root.matrix())).sum(axis=1).mean()))

    def add_units(self, total: AtRows, name: str, kernel: Kernel) -> None:
        keys, sd = self.unit_keys(name), self.unit_sd()
        draw, width = self._prior(kernel, len(keys))
        for part in chunks(len(total), width):
            drawn = draw(np.arange(part.start, part.stop), lambda white: white(keys))
            total[part] += sd[part, None] * drawn[:, self.unit, self.site]

    def _add_new_levels(
        self, total: AtRows, term: Term, curves: requests.Curves, multiplier: np.ndarray
    ) -> None:
        draw, width = self._prior(term.kernel, len(curves.new) + term.contrasts)
        for part in chunks(len(total), width):
            chosen = np.arange(part.start, part.stop)
            loadings = curves.weights @ root_matrices(
                term.root, self.fitted.values(chosen), len(chosen)
            )

            def mixed(white: Any, loadings: np.ndarray = loadings) -> np.ndarray:
                each = []
                for curve, labels in enumerate(curves.new):
                    used = loadings[:, curve].any(axis=0) & bool(labels)
                    keys = self._contrast_keys(term, *labels)[used]
                    each.append(loadings[:, curve : curve + 1, used] @ white(keys))
                return np.concatenate(each, axis=1)

            total[part] += draw(chosen, mixed)[:, curves.of_row, self.site] * multiplier

    def _contrast_keys(self, term: Term, *labels: str) -> Keys:
        return fold(key_of(self.seed, term.name, *labels), np.arange(term.contrasts))

    def _prior(self, kernel: Kernel, fields: int) -> tuple[Callable[..., np.ndarray], int]:
        """What draws new functions, given how to mix their white noise; and a draw's size."""
        anchors = self.layout.sites
        if len(anchors) > ANCHORS:
            points = on_lattice(np.asarray(kernel.embed(anchors)))
            anchors = anchors[max_min_order(points)[:ANCHORS]]
        first = Kriging(kernel, anchors[:0], anchors, jointly=True)
        second = Kriging(kernel, anchors, self.sites, jointly=False)

        def draw(chosen: Chosen, mixed: Callable[..., np.ndarray]) -> np.ndarray:
            values = self.fitted.values(chosen)
            white = mixed(lambda keys: normals(keys, chosen, _numbered(anchors)))
            drawn = first.given(values, len(chosen))(white[..., :0], white)
            noise = mixed(lambda keys: normals(keys, chosen, self.keys))
            return second.given(values, len(chosen))(drawn, noise)

        sizes = len(anchors) + len(self.sites)
        return draw, first.width + second.width + fields * sizes + len(self.table)


def _numbered(sites: np.ndarray) -> Keys:
    return fold(key_of("anchor"), np.arange(len(sites)))


def read_hats(table: pd.DataFrame, name: str, knots: np.ndarray) -> Float[np.ndarray, "row knot"]:
    """The rows' weights on a smooth's knots."""
    values = checked.numbers(table, name)
    checked.refuse(
        checked.column(table, name),
        (values < knots[0]) | (values > knots[-1]),
        f"a value beyond the range of its smooth, {knots[0]:.6g} to {knots[-1]:.6g}",
        "Stay within it, or put the covariate in `trend`.",
    )
    return hat_weights(values, knots)
