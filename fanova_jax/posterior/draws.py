"""What a sampler leaves behind: labelled draws, and the facts needed to read them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int, Shaped

from fanova_jax.design.structure import Layout


class PointPatterns(NamedTuple):
    """What a fit keeps of its points and their cells, so that it can be read without its model.

    Attributes:
        area: of each row's cell, within its window.
        outlines: the windows' rings, with a row of NaN between two.
        bounds: the corners of each unit's window.
        windows, cells: as hexadecimal WKB: each unit's window if it is planar, and each site's
            polygon if the grid is not regular.
        radius: of the sphere on which the areas were measured, if they were.
        inflation: the share of cells that zero inflation empties, if the family has that.
    """

    area: Float[np.ndarray, " row"]
    cell_size: Float[np.ndarray, " axis"]
    outlines: Float[np.ndarray, "vertex axis"]
    points: Float[np.ndarray, "point axis"]
    point_unit: Int[np.ndarray, " point"]
    bounds: Float[np.ndarray, "unit end axis"]
    windows: Shaped[np.ndarray, " unit"] | None = None
    cells: Shaped[np.ndarray, " site"] | None = None
    radius: Float[np.ndarray, ""] | None = None
    inflation: Float[np.ndarray, "chain draw"] | None = None

    def extras(self) -> dict[str, xr.DataArray]:
        dims = "row,axis,vertex axis,point axis,point,unit end axis,unit,site,,chain draw"
        named = zip(self._fields, self, dims.split(","), strict=True)
        return {name: xr.DataArray(x, dims=d.split()) for name, x, d in named if x is not None}


class Dependence(NamedTuple):
    """What a joint fit keeps of how its types depend on each other.

    Attributes:
        identified: whether the data pin down the link's parameters, and not only the covariances.
        functions: "cross_correlation", "pair_correlation" and, if there is one, "link_function".
    """

    link: str
    identified: bool
    functions: dict[str, xr.DataArray]
    fields: dict[str, xr.DataArray]

    def extras(self) -> dict[str, xr.DataArray]:
        # The fields are numbered, since a type's name may hold anything.
        named = enumerate(self.fields.items())
        fields = {f"field {i}": field.assign_attrs(field=name) for i, (name, field) in named}
        link = xr.DataArray(self.identified, attrs={"name": self.link})
        return self.functions | fields | {"link": link}


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws of one model.

    Attributes:
        layout: the data.
        effects: for each term of the layout, draws with dimensions (chain, draw, *factors, site).
            Combinations of nested levels that do not exist are NaN. A slope term is per unit of
            its covariate, which enters centred on its mean over the units. A smooth term's last
            dimension holds knots of its covariate, between which it is linear. Models that sample
            them also have "residual" (chain, draw, unit, site) and "unit" (chain, draw, unit),
            each unit's own field and level.
        degrees_of_freedom: the number of independent functions in each term.
        hyperparameters: one variable (chain, draw, ...) for each free parameter, with trend
            coefficients as "trend.<column>".
        row_trend: for each trend coefficient that "mean" does not hold, its column at the observed
            rows. "mean" holds such a column's average, so these are centred.
        sample_stats: (chain, draw) variables under ArviZ's names: "lp", "acceptance_rate", and
            where the sampler has them "diverging", "energy", "n_steps" and "step_size".
        family: "gaussian", or the name of another family.
        link: "identity", "log" or "logit".
        description: the model in words, as `print(model)` gives it.
        doubts: reasons, each with its remedy, not to trust the fit, beyond what the draws show.
        notes: approximations in use, and other things to know.
        run: method, seed, chains, draws, warmup, thinning and seconds, as plain JSON values.
        extras: the stored form of further arrays. Read them through the properties.
        finding: what the table and the figures go by: "band", or in format 1 "excursion".
        misfits: signs that the model does not suit the data, each with its remedy.
    """

    layout: Layout
    effects: dict[str, xr.DataArray]
    degrees_of_freedom: dict[str, int]
    hyperparameters: xr.Dataset
    row_trend: dict[str, Float[np.ndarray, " row"]]
    sample_stats: xr.Dataset
    family: str
    link: str
    description: str
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    run: dict[str, Any] = field(default_factory=dict)
    extras: dict[str, xr.DataArray] = field(default_factory=dict)
    finding: str = "band"
    misfits: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of chains and of draws in each."""
        return self.effects["mean"].shape[:2]

    @property
    def count(self) -> int:
        """The number of draws in all chains together."""
        return self.shape[0] * self.shape[1]

    @property
    def has_points(self) -> bool:
        return "area" in self.extras

    @property
    def departures(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The posterior means of a Student fit's departures: of the rows, and of the units."""
        if "outlying" not in self.extras:
            return None
        return self.extras["row departures"].to_numpy(), self.extras["unit departures"].to_numpy()

    @property
    def core(self) -> Float[np.ndarray, " row"]:
        """The response, less what a Student fit's tails take up on average."""
        y = self.layout.y
        return y - self.extras["outlying"].to_numpy() if "outlying" in self.extras else y

    @cached_property
    def patterns(self) -> PointPatterns:
        """Of a fit that `has_points`."""
        names = self.extras.keys() & PointPatterns._fields
        return PointPatterns(**{name: self.extras[name].to_numpy() for name in names})

    @cached_property
    def dependence(self) -> Dependence:
        """Of a joint fit."""
        link = self.extras["link"]
        names = "cross_correlation", "pair_correlation", "link_function"
        functions = {name: self.extras[name] for name in names if name in self.extras}
        fields = {x.attrs["field"]: x for x in self.extras.values() if "field" in x.attrs}
        return Dependence(link.attrs["name"], bool(link), functions, fields)
