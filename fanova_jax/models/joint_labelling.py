"""Puts a joint model's raw draws under the user's names, and derives what the link implies."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.binning import Binned
from fanova_jax.design.scattering import Survey
from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.design.trend import Trend
from fanova_jax.effects.assembly import COEFFICIENT_SPREAD
from fanova_jax.effects.links.base import Link, Setting
from fanova_jax.effects.links.building import LOG_INTENSITY, UNIT, Trends, Wiring
from fanova_jax.effects.links.correlations import correlation_functions
from fanova_jax.effects.links.curves import Line
from fanova_jax.effects.resolution import spectral_remarks
from fanova_jax.inference.options import Samples
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.parameters import bind, free_parameters
from fanova_jax.kernels.stationary import Matern, SquaredExponential
from fanova_jax.models.base import sample_dataset
from fanova_jax.models.coarseness import coarseness_remarks
from fanova_jax.models.labelling import coefficient_names
from fanova_jax.models.points import point_extras
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.geometry import window_extras
from fanova_jax.posterior.labels import (
    SAMPLE,
    column_dimension,
    free_name,
    label_effect,
    label_units,
    sample_coordinates,
)
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.dense import Exact
from fanova_jax.solvers.spectral import Spectral

DISTANCES, SOURCE_VALUES = 41, 60
Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class JointLabeller:
    """The parts of a joint model that its results need. Arrays start with (chain, draw)."""

    layout: Layout
    binned: Binned
    survey: Survey
    link: Link
    setting: Setting
    wiring: Wiring
    trend: Trend
    trends: Trends
    solver: Solver
    solver_words: str

    def draws(
        self, samples: Samples, names: Sequence[str], description: str, notices: Sequence[str]
    ) -> Draws:
        (standard, effects), types = samples.outputs, len(self.setting.types)
        values = {name: np.array(samples.values[name]) for name in names}
        fields = {field.name: effects[field.name] for field in self.wiring.fields}
        self.link.align(self.setting, values, fields)
        functions = self.functions(values, standard[..., 0, 0])
        extras = point_extras(self.layout, self.binned) | window_extras(self.layout, self.survey)
        extras |= self._link_function(values, effects)
        extras |= {name: functions[name] for name in ("cross_correlation", "pair_correlation")}
        # Numbered, since a type's name may hold anything.
        extras |= {f"field {i}": self._field(*item) for i, item in enumerate(fields.items())}
        extras["link"] = xr.DataArray(self.link.identified, attrs={"name": self.link.name})
        hyperparameters = self._parameters(values | self._derived(values, functions), standard)
        draws = Draws(
            layout=self.layout,
            effects=self._effects(standard, effects),
            degrees_of_freedom={"mean": 1, self.layout.terms[1].name: types - 1},
            hyperparameters=hyperparameters,
            row_trend={},
            sample_stats=sample_dataset(samples.stats),
            family="poisson",
            link="log",
            description=description,
            extras=extras,
        )
        notes, doubts = self._remarks(draws, values, fields)
        return dataclasses.replace(
            draws, notes=(*notices, *notes), doubts=(*samples.doubts, *doubts)
        )

    def identified(self, values: Arrays, outputs: Any) -> Any:
        """What has to converge."""
        standard, effects = outputs
        functions = self.functions(values, standard[..., 0, 0])
        near = functions["cross_correlation"].to_numpy()[..., :: DISTANCES // 10]
        always = [standard, effects[LOG_INTENSITY], effects.get(UNIT), near, functions["sd"].data]
        return [values, *always] if self.link.identified else always

    def truth(self, values: Arrays, standard: np.ndarray, effects: Arrays) -> dict[str, Any]:
        """One simulated draw, labelled."""

        def single(array: xr.DataArray) -> xr.DataArray:
            return array.isel(chain=0, draw=0, drop=True)

        coefficients = self.trends.centre + standard @ self.trends.transform.T
        rows = effects[LOG_INTENSITY][None, None, :, : len(self.layout.sites)]
        if len(self.setting.counts) > 1:
            log_intensity = label_units(self.layout, rows)
        else:
            log_intensity = label_effect(self.layout, self.layout.terms[1], rows)
        fields = {
            f.name: self._field(f.name, effects[f.name][None, None]) for f in self.wiring.fields
        }
        return {
            **values,
            **dict(zip(coefficient_names(self.trend), coefficients.T, strict=True)),
            LOG_INTENSITY: single(log_intensity).rename(LOG_INTENSITY),
            "fields": {name: single(field) for name, field in fields.items()},
        }

    def functions(
        self, values: Mapping[str, Any], standard_level: np.ndarray, distance: Any = None
    ) -> dict[str, xr.DataArray]:
        """The types' sds, and the two functions of the distance along the first axis."""
        sites, lag, shape = self.layout.sites, self.setting.lag, standard_level.shape
        extent = np.ptp(sites[:, 0]) + self.binned.cell_size[0]
        if distance is None:
            # Denser near the peak, which is at the lag.
            distance = extent / 2 * np.linspace(0, 1, DISTANCES) ** 2
            if lag:
                wide = (extent / 2 + abs(lag)) * np.linspace(0, 1, DISTANCES)[1:] ** 2
                distance = lag + np.concatenate([-wide[::-1], [0], wide])
        # Just off each distance, so that a kernel's white noise is left out.
        places = sites[0] + np.outer(
            np.append(0, distance) + 1e-12 * extent, np.eye(sites.shape[1])[0]
        )
        levels = self.trends.centre[0, 0] + COEFFICIENT_SPREAD * standard_level.ravel()
        flat = {name: np.concatenate(own) for name, own in values.items()}
        reads_counts = self.wiring.feed is not None and self.wiring.feed.source == "counts"
        possible = np.arange(1 + reads_counts * self.setting.counts.max())
        results = correlation_functions(self.wiring, flat, levels, sites[0], places, possible)
        sd, correlation, log_pairs = (
            own.reshape(*shape, *own.shape[1:]) for own in jax.device_get(results)
        )
        dims = (*SAMPLE, "first", "second", "distance")
        coords = sample_coordinates(sd) | {"distance": distance}
        return {
            "sd": xr.DataArray(sd),
            # Rounded, so that what is constant by design is so exactly.
            "cross_correlation": xr.DataArray(correlation.round(9), coords, dims),
            "pair_correlation": xr.DataArray(np.exp(np.minimum(log_pairs, 700)), coords, dims),
        }

    def functions_of(self, parameters: xr.Dataset, distance: np.ndarray) -> dict[str, xr.DataArray]:
        """`functions` at other distances, from a fit's hyperparameters."""
        values = {name: parameters[name].to_numpy() for name in free_parameters(self.wiring)}
        source = np.stack([parameters[n][:, :, 0] for n in coefficient_names(self.trend)], axis=-1)
        level = (source - self.trends.centre[0]) @ np.linalg.inv(self.trends.transform)[0]
        with computing():
            return self.functions(values, level, distance)

    def _derived(self, values: Arrays, functions: dict[str, xr.DataArray]) -> Arrays:
        """The practical ranges, the types' sds, and their correlation at the lag."""
        derived = {
            f"{field.name}.range": 2 * values[f"{field.name}.length"]
            for field in self.wiring.fields
            if isinstance(field.marginal(), Matern | SquaredExponential)
            and f"{field.name}.length" in values
        }
        curves, sd = functions["cross_correlation"], functions["sd"].to_numpy()
        matrix = curves.sel(distance=self.setting.lag).to_numpy()
        between = matrix[:, :, 0, 1] if sd.shape[-1] == 2 else matrix
        between = matrix[:, :, 0, 1:] if self.setting.lag and sd.shape[-1] > 2 else between
        for name, own in [("link.correlation", between), ("link.sd", sd)]:
            if self.link.name != "independent" and np.ptp(own, axis=(0, 1)).max() > 1e-8:
                derived[name] = own
        return derived

    def _parameters(self, values: Arrays, standard: np.ndarray) -> xr.Dataset:
        coefficients = self.trends.centre + standard @ self.trends.transform.T
        named = zip(coefficient_names(self.trend), np.moveaxis(coefficients, -1, 0), strict=True)
        dataset = sample_dataset(values | dict(named))
        ((by, labels),) = self.layout.levels.items()
        by, variables = column_dimension(by), {}
        target, other = free_name("target", [by]), free_name("other", [by])
        coords = {by: labels, other: labels, target: labels[1:]}
        for name, array in dataset.items():
            name, sizes, dims = str(name), array.shape[2:], list(array.dims)
            if sizes and name.startswith(("link.", "trend.")):
                if name != "link.weights" or len(sizes) == 2:
                    dims[2] = by if sizes[0] == len(labels) else target
                if name == "link.correlation" and len(sizes) == 2:
                    dims[3] = other
            variables[name] = (dims, array.to_numpy())
        used = {dim for dims, _ in variables.values() for dim in dims}
        coords = {dim: own for dim, own in coords.items() if dim in used}
        return xr.Dataset(variables, coords | sample_coordinates(standard))

    def _effects(self, standard: np.ndarray, effects: Arrays) -> dict[str, xr.DataArray]:
        """The types' log intensities as their mean and their departures from it.

        Replicated patterns share only their types' trends, and the rest is each one's residual.
        """
        layout, (patterns, _) = self.layout, self.setting.counts.shape
        sites, own = len(layout.sites), {}
        by_type = rows = effects[LOG_INTENSITY][..., :sites]
        if patterns > 1:
            seen = self.setting.area[:, :sites] > 0
            columns = (self.trends.columns[:, :patterns, :sites] * seen).sum(1) / seen.sum(0)
            columns = np.vstack([np.full(sites, COEFFICIENT_SPREAD), columns])
            by_type = self.trends.centre[:, :1] + standard @ columns
            for index in range(by_type.shape[2]):
                rows[:, :, index * patterns : (index + 1) * patterns] -= by_type[:, :, index, None]
            if UNIT in effects:
                rows -= effects[UNIT][..., None]
                own[UNIT] = label_units(layout, effects[UNIT]).rename(UNIT)
            own["residual"] = label_units(layout, rows).rename("residual")
        mean = by_type.mean(axis=2)
        by_type -= mean[:, :, None]
        parts = zip(layout.terms, (mean, by_type), strict=True)
        return {term.name: label_effect(layout, term, part) for term, part in parts} | own

    def _field(
        self, name: str, draws: Float[np.ndarray, "chain draw pattern site"]
    ) -> xr.DataArray:
        layout, draws = self.layout, draws[..., : len(self.layout.sites)]
        if draws.shape[2] == 1:
            field = label_effect(layout, TermSpec(name), draws[:, :, 0])
        else:
            units = layout.units.iloc[: draws.shape[2]].drop(columns=list(layout.levels))
            field = label_units(dataclasses.replace(layout, units=units), draws)
        return field.rename(name).assign_attrs(field=name)

    def _link_function(self, values: Arrays, effects: Arrays) -> dict[str, xr.DataArray]:
        """g over the source's range. A spline's average over the cells is taken off."""
        if (feed := self.wiring.feed) is None:
            return {}
        field, rows, seen = effects[feed.field], effects[LOG_INTENSITY], self.setting.area > 0
        samples, targets = field.shape[:2], len(self.setting.types) - 1
        each = list(np.ndindex(samples))
        some = [feed.read(field[each[i]], rows[each[i]])[seen] for i in spread(len(each), 200)]
        low, high = np.median([(x.min(), x.max()) for x in some], axis=0)
        source = np.linspace(low, high, SOURCE_VALUES)
        if feed.source == "counts":
            source = np.unique(source.round())
        curves = np.empty((*samples, targets, len(source)))
        for index in each:
            curve = bind(feed.curve, {name: np.asarray(own[index]) for name, own in values.items()})
            curves[index] = curve(source - feed.centre)
            if not isinstance(curve, Line):
                x = feed.read(field[index], rows[index])[seen]
                curves[index] -= curve(x[spread(len(x), 1000)] - feed.centre).mean(1, keepdims=True)
        (labels,) = self.layout.levels.values()
        coords = sample_coordinates(curves) | {"target": labels[1:], "source": source}
        dims, attrs = (*SAMPLE, "target", "source"), {"source": feed.source}
        return {"link_function": xr.DataArray(curves, coords, dims, attrs=attrs)}

    def _remarks(self, draws: Draws, values: Arrays, fields: Arrays) -> tuple[list[str], list[str]]:
        """Notes and doubts on the cells and the solver."""
        kernels = {field.name: field.marginal() for field in self.wiring.fields}
        shown = {name: xr.DataArray(field) for name, field in fields.items()}
        notes, doubts = coarseness_remarks(
            dataclasses.replace(draws, effects=shown), kernels, self.binned.cell_size
        )
        if not all(kernel.is_stationary for kernel in kernels.values()):
            first = ", ".join(f"{value:.6g}" for value in self.layout.sites[0])
            notes.append(
                "A kernel is not stationary in the coordinates, so the types' sds and correlation "
                f"functions differ from place to place. They are given from the cell at {first}."
            )
        if not isinstance(self.solver, Exact):
            notes.append(
                f"The solver is {self.solver_words}. fit.check_approximation() shows what a finer "
                "one changes."
            )
        if isinstance(self.solver, Spectral):
            sites = self.setting.sites
            more = spectral_remarks(
                self.solver, self.solver.prepare(sites, []), kernels, values, sites
            )
            notes, doubts = notes + more[0], doubts + more[1]
        return notes, doubts
