"""Puts a sampler's raw draws, or a simulation's truth, under the user's names."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool

from fanova_jax.design.columns import first_rows
from fanova_jax.design.structure import Layout
from fanova_jax.design.trend import Trend
from fanova_jax.effects.components import Specification
from fanova_jax.effects.parameters import Outputs
from fanova_jax.inference.options import Samples
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import label_effect, label_units, sample_dataset, twin_of

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Labeller:
    """Arrays start with (chain, draw), and change in place. `names` are the hyperparameters'."""

    layout: Layout
    trend: Trend
    spec: Specification
    names: list[str]

    @property
    def coefficient_names(self) -> list[str]:
        return [f"trend.{name}" for name in self.trend.names]

    def draws(self, samples: Samples, description: str) -> Draws:
        family, outputs = self.spec.family, samples.outputs
        extras = self.extras(outputs)
        names = self.coefficient_names
        columns = zip(names, self.spec.trend.columns.T, self.in_mean(), strict=False)
        return Draws(
            layout=self.layout,
            effects=self.effects(outputs),
            degrees_of_freedom=self.degrees_of_freedom(),
            hyperparameters=self.parameters(outputs),
            row_trend={name: column - column.mean() for name, column, held in columns if not held},
            sample_stats=sample_dataset(samples.stats),
            family=family.name,
            link=family.link,
            description=description,
            doubts=tuple(samples.doubts),
            notes=tuple(self.notes()),
            extras=extras,
        )

    def truth(self, outputs: Outputs) -> dict[str, Any]:
        """One simulated draw, without the axes (chain, draw): the parameters and the effects."""
        one = jax.tree.map(lambda array: np.asarray(array)[None, None], outputs)
        effects = jax.tree.map(lambda x: x.isel(chain=0, draw=0, drop=True), self.true_effects(one))
        return effects | {name: value[0, 0] for name, value in self.named(one).items()}

    def named(self, outputs: Outputs) -> Arrays:
        """The hyperparameters and the trend's coefficients, which a joint model has by type."""
        count, joint = len(self.trend.names), self.spec.types > 1
        coefficients = outputs.coefficients
        each = [coefficients[..., slice(i, None, count) if joint else i] for i in range(count)]
        values = {name: outputs.values[name] for name in self.names}
        return values | dict(zip(self.coefficient_names, each, strict=True))

    def in_mean(self) -> Bool[np.ndarray, " coefficient"]:
        """Which columns "mean" holds whole: those of the domain alone. Others it averages."""
        return np.array([uses <= set(self.layout.over) for uses in self.trend.uses], dtype=bool)

    def identified(self, drawn: Any) -> Any:
        """What has to converge, of all that a sampler draws."""
        return drawn

    def degrees_of_freedom(self) -> dict[str, int]:
        return {term.name: term.count for term in (*self.spec.terms, *self.spec.smooths)}

    def parameters(self, outputs: Outputs) -> xr.Dataset:
        return sample_dataset(self.named(outputs))

    def extras(self, outputs: Outputs) -> dict[str, xr.DataArray]:
        logit = self.spec.family.link == "logit"
        return {"trials": xr.DataArray(self.spec.trials, dims="row")} if logit else {}

    def effects(self, outputs: Outputs) -> dict[str, xr.DataArray]:
        layout, effects, columns = self.layout, outputs.effects, self.spec.trend.columns
        at_sites = np.where(self.in_mean(), columns[first_rows(layout.row_site)], columns.mean(0))
        for chain, coefficients in zip(effects["mean"], outputs.coefficients, strict=True):
            chain += coefficients @ at_sites.T
        for smooth in self.spec.smooths:
            # Only their sum's average is identified, so it goes to the term over the sites.
            average = (effects[smooth.name] @ smooth.hats.mean(axis=0))[..., None]
            effects[smooth.name] -= average
            effects[twin_of(layout, smooth.name)] += average
        specs, labelled = {term.name: term for term in layout.terms}, {}
        for term in (*self.spec.terms, *self.spec.smooths):
            if not (exists := term.existing()).all():
                effects[term.name][:, :, ~exists] = np.nan
            knots = getattr(term, "knots", None)
            labelled[term.name] = label_effect(layout, specs[term.name], effects[term.name], knots)
        sampled = (part.name for part in self.spec.per_unit if part.name in effects)
        return labelled | {n: label_units(layout, effects[n]).rename(n) for n in sampled}

    def true_effects(self, outputs: Outputs) -> dict[str, Any]:
        return self.effects(outputs)

    def notes(self) -> list[str]:
        """How covariates enter, where a reader of the results could not guess it."""
        layout = self.layout
        notes = [
            f"slope({name}) multiplies {name} less its mean, {layout.units[name].mean():.6g}."
            for name in dict.fromkeys(term.slope for term in layout.terms if term.slope)
        ]
        for smooth in self.spec.smooths[:1]:
            if not np.isin(smooth.hats, (0, 1)).all():
                notes.append(
                    f"Smooth terms are linear between {len(smooth.knots)} even knots. If their "
                    f"length is under {2 * np.diff(smooth.knots)[0]:.3g}, transform the covariate "
                    "so that its values spread evenly."
                )
        return notes
