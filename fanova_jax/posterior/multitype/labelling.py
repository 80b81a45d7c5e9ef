"""Puts a joint model's raw draws under the user's names, and derives what its link implies."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from fanova_jax.design.structure import TermSpec
from fanova_jax.effects.components import LOG_INTENSITY, RESIDUAL, UNIT
from fanova_jax.effects.link_term import Line
from fanova_jax.effects.multitype.assembly import JointParts
from fanova_jax.effects.multitype.base import Link, LinkContext
from fanova_jax.effects.multitype.correlations import correlation_functions
from fanova_jax.effects.parameters import Outputs
from fanova_jax.inference.options import Samples
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.parameters import bind, free_parameters
from fanova_jax.kernels.stationary import Matern, SquaredExponential
from fanova_jax.posterior import labels
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Dependence, Draws
from fanova_jax.posterior.intensity import averaging
from fanova_jax.posterior.labelling import Arrays, Labeller
from fanova_jax.posterior.labels import SAMPLE, free_name, label_effect, label_units

DISTANCES, SOURCE_VALUES = 41, 60


@dataclass(frozen=True, eq=False)
class JointLabeller(Labeller):
    """`cell_width` is that along the first axis."""

    link: Link
    context: LinkContext
    cell_width: float

    @property
    def parts(self) -> JointParts:
        return JointParts.of(self.spec)

    def draws(self, samples: Samples, description: str) -> Draws:
        values, coefficients, effects = samples.outputs
        fields = {field.name: effects[field.name] for field in self.parts.fields}
        self.link.align(self.context, values, fields)
        functions = self.functions(values, self._source_coefficients(coefficients))
        derived = self._derived(values, functions)
        functions = {name: functions[name] for name in ("cross_correlation", "pair_correlation")}
        functions |= self._link_function(values, effects)
        kept = Dependence(self.link.name, self.link.identified, functions, self._fields(effects))
        draws = super().draws(samples, description)
        named = self.named(samples.outputs)
        parameters = {name: values[name] for name in self.names} | derived | named
        return replace(draws, hyperparameters=self._by_type(parameters), extras=kept.extras())

    def identified(self, drawn: Outputs) -> Any:
        values, coefficients, effects = drawn
        functions = self.functions(values, self._source_coefficients(coefficients))
        near = functions["cross_correlation"].to_numpy()[..., :: DISTANCES // 10]
        sd = functions["sd"].to_numpy()
        always = [coefficients, effects[LOG_INTENSITY], effects.get(UNIT), near, sd]
        return [values, *always] if self.link.identified else always

    def in_mean(self) -> Bool[np.ndarray, " coefficient"]:
        return np.ones(len(self.trend.names), bool)

    def degrees_of_freedom(self) -> dict[str, int]:
        return {"mean": 1, self.layout.terms[1].name: self.spec.types - 1}

    def effects(self, outputs: Outputs) -> dict[str, xr.DataArray]:
        """The types' log intensities as their mean and their departures from it.

        Replicated patterns share only their types' trends, and the rest is each one's residual.
        """
        layout, patterns, effects = self.layout, len(self.context.counts), outputs.effects
        by_type = rows = effects[LOG_INTENSITY][..., : len(layout.sites)]
        per_unit = {}
        if patterns > 1:
            columns = averaging(layout.row_site, len(layout.sites)) @ self.trend.matrix(layout.rows)
            by_type = outputs.coefficients.reshape(*rows.shape[:2], self.spec.types, -1) @ columns.T
            for index in range(self.spec.types):
                rows[:, :, index * patterns : (index + 1) * patterns] -= by_type[:, :, index, None]
            if UNIT in effects:
                rows -= effects[UNIT][..., None]
                per_unit[UNIT] = label_units(layout, effects[UNIT]).rename(UNIT)
            per_unit[RESIDUAL] = label_units(layout, rows).rename(RESIDUAL)
        mean = by_type.mean(axis=2)
        by_type -= mean[:, :, None]
        parts = zip(layout.terms, (mean, by_type), strict=True)
        return {term.name: label_effect(layout, term, part) for term, part in parts} | per_unit

    def true_effects(self, outputs: Outputs) -> dict[str, Any]:
        layout, rows = self.layout, outputs.effects[LOG_INTENSITY][..., : len(self.layout.sites)]
        replicated = len(self.context.counts) > 1
        whole = (
            label_units(layout, rows) if replicated else label_effect(layout, layout.terms[1], rows)
        )
        return {LOG_INTENSITY: whole.rename(LOG_INTENSITY), "fields": self._fields(outputs.effects)}

    def notes(self) -> list[str]:
        first = ", ".join(f"{value:.6g}" for value in self.layout.sites[0])
        note = (
            "A kernel is not stationary in the coordinates, so the types' sds and correlation "
            f"functions differ from place to place. They are given from the cell at {first}."
        )
        return [] if all(kernel.is_stationary for kernel in self.spec.kernels()) else [note]

    def functions(
        self,
        values: Arrays,
        source: Float[np.ndarray, "chain draw coefficient"],
        distance: Any = None,
    ) -> dict[str, xr.DataArray]:
        """The types' sds, and the two functions of the distance along the first axis."""
        sites, lag, term = self.layout.sites, self.context.lag, self.spec.link_term
        extent = np.ptp(sites[:, 0]) + self.cell_width
        if distance is None:
            # Denser near the peak, which is at the lag.
            distance = extent / 2 * np.linspace(0, 1, DISTANCES) ** 2
            if lag:
                wide = (extent / 2 + abs(lag)) * np.linspace(0, 1, DISTANCES)[1:] ** 2
                distance = lag + np.concatenate([-wide[::-1], [0], wide])
        # Just off each distance, so that a kernel's white noise is left out.
        along = np.append(0, distance) + 1e-12 * extent
        places = sites[0] + np.outer(along, np.eye(sites.shape[1])[0])
        levels = np.concatenate(source) @ self.trend.matrix(self.layout.rows).mean(axis=0)
        flat = {name: np.concatenate(values[name]) for name in free_parameters(self.parts)}
        reads_counts = term is not None and term.source == "counts"
        possible = np.arange(1 + reads_counts * self.context.counts.max())
        found = correlation_functions(self.parts, flat, levels, sites[0], places, possible)
        results = jax.device_get(found)
        sd, correlation, log_pairs = (np.array(np.split(x, len(source))) for x in results)
        dims = (*SAMPLE, "first", "second", "distance")
        coords = labels.sample_coordinates(sd) | {"distance": distance}
        return {
            "sd": xr.DataArray(sd),
            # Rounded, so that what is constant by design is so exactly.
            "cross_correlation": xr.DataArray(correlation.round(9), coords, dims),
            "pair_correlation": xr.DataArray(np.exp(np.minimum(log_pairs, 700)), coords, dims),
        }

    @computing()
    def functions_of(self, parameters: xr.Dataset, distance: np.ndarray) -> dict[str, xr.DataArray]:
        """`functions` at other distances, from a fit's hyperparameters."""
        source = np.stack([parameters[name][:, :, 0] for name in self.coefficient_names], axis=-1)
        return self.functions({n: parameters[n].to_numpy() for n in self.names}, source, distance)

    def _source_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[..., : len(self.trend.names)]

    def _derived(self, values: Arrays, functions: dict[str, xr.DataArray]) -> Arrays:
        """The practical ranges, the types' sds, and their correlation at the lag."""
        derived = {
            f"{field.name}.range": 2 * values[f"{field.name}.length"]
            for field in self.parts.fields
            if isinstance(field.marginal(), Matern | SquaredExponential)
            and f"{field.name}.length" in values
        }
        curves, sd = functions["cross_correlation"], functions["sd"].to_numpy()
        matrix = curves.sel(distance=self.context.lag).to_numpy()
        between = matrix[:, :, 0, 1] if sd.shape[-1] == 2 else matrix
        between = matrix[:, :, 0, 1:] if self.context.lag and sd.shape[-1] > 2 else between
        for name, entries in [("link.correlation", between), ("link.sd", sd)]:
            if self.link.name != "independent" and np.ptp(entries, axis=(0, 1)).max() > 1e-8:
                derived[name] = entries
        return derived

    def _by_type(self, parameters: Arrays) -> xr.Dataset:
        """With the types as the dimensions of the link's and the trend's parameters."""
        dataset = labels.sample_dataset(parameters)
        ((by, types),) = self.layout.levels.items()
        by, variables = labels.column_dimension(by), {}
        target, other = free_name("target", [by]), free_name("other", [by])
        coords = {by: types, other: types, target: types[1:]}
        for name, array in dataset.items():
            name, sizes, dims = str(name), array.shape[2:], list(array.dims)
            if sizes and name.startswith(("link.", "trend.")):
                if name != "link.weights" or len(sizes) == 2:
                    dims[2] = by if sizes[0] == len(types) else target
                if name == "link.correlation" and len(sizes) == 2:
                    dims[3] = other
            variables[name] = (dims, array.to_numpy())
        used = {dim for dims, _ in variables.values() for dim in dims}
        coords = {dim: types for dim, types in coords.items() if dim in used}
        coords |= labels.sample_coordinates(parameters["trend.Intercept"])
        return xr.Dataset(variables, coords)

    def _fields(self, effects: Arrays) -> dict[str, xr.DataArray]:
        layout, patterns, fields = self.layout, len(self.context.counts), {}
        units = layout.units.iloc[:patterns].drop(columns=list(layout.levels))
        for name in (field.name for field in self.parts.fields):
            draws = effects[name][..., : len(layout.sites)]
            if patterns == 1:
                fields[name] = label_effect(layout, TermSpec(name), draws[:, :, 0])
            else:
                fields[name] = label_units(replace(layout, units=units), draws).rename(name)
        return fields

    def _link_function(self, values: Arrays, effects: Arrays) -> dict[str, xr.DataArray]:
        """g over the source's range. A spline's average over the cells is taken off."""
        if (term := self.spec.link_term) is None:
            return {}
        field, rows, seen = effects[term.field], effects[LOG_INTENSITY], self.context.area > 0
        samples, targets = field.shape[:2], len(self.context.types) - 1
        each = list(np.ndindex(samples))
        some = [term.read(field[each[i]], rows[each[i]])[seen] for i in spread(len(each), 200)]
        low, high = np.median([(x.min(), x.max()) for x in some], axis=0)
        source = np.linspace(low, high, SOURCE_VALUES)
        if term.source == "counts":
            source = np.unique(source.round())
        curves = np.empty((*samples, targets, len(source)))
        for index in each:
            curve = bind(term.curve, {name: np.asarray(x[index]) for name, x in values.items()})
            curves[index] = curve(source - term.centre)
            if not isinstance(curve, Line):
                x = term.read(field[index], rows[index])[seen]
                curves[index] -= curve(x[spread(len(x), 1000)] - term.centre).mean(1, keepdims=True)
        (types,) = self.layout.levels.values()
        coords = labels.sample_coordinates(curves) | {"target": types[1:], "source": source}
        dims, attrs = (*SAMPLE, "target", "source"), {"source": term.source}
        return {"link_function": xr.DataArray(curves, coords, dims, attrs=attrs)}
