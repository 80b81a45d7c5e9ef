"""A small simulated model of every kind, family, solver and link, from public names alone."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import shapely

import fanova_jax as fj
from fanova_jax import kernels as k


def curves(sites=6, over=("t",)):
    """Two crossed factors with two plots a cell. `sites` is a number, or their coordinates."""
    random = np.random.default_rng(0)
    places = np.arange(float(sites))[:, None] if np.isscalar(sites) else np.asarray(sites, float)
    index = pd.MultiIndex.from_product([["x", "y", "z"], [1, 2], [0, 1]], names=["a", "b", "plot"])
    units = index.to_frame(index=False).assign(age=random.uniform(20, 60, 12).round())
    table = units.merge(pd.DataFrame(places, columns=list(over)), how="cross")
    signal = np.sin(table[over[0]]) + 0.5 * (table["a"] == "y")
    return table.assign(
        y=(signal + random.normal(0, 0.4, len(table))).round(3),
        z=random.integers(5, size=len(table)) / 4,
        count=np.minimum(random.poisson(np.exp(1 + signal / 2)), 9),
        n=9,
        effort=random.uniform(-0.2, 0.2, len(table)).round(2),
    )


def anova(formula="y ~ a * b", table=None, over="t", unit="plot", **options):
    return fj.Anova(formula, curves() if table is None else table, over=over, unit=unit, **options)


def counts(**options):
    return anova("count ~ a", unit=["b", "plot"], **options)


def lattice(first, second):
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


def scattered():
    table = curves(4)
    return table.assign(t=(table["t"] + np.random.default_rng(1).random(len(table))).round(3))


def points(count=120):
    random = np.random.default_rng(2)
    return pd.DataFrame(
        {
            "x": (4 * random.beta(2, 3, count)).round(3),
            "y": random.uniform(0, 2, count).round(3),
            "g": np.resize(["a", "b"], count),
            "slide": np.resize([0, 0, 1, 1], count),
            "size": random.gamma(4, size=count).round(2),
        }
    )


def cox(formula="~ g", table=None, **options):
    options = {"over": ["x", "y"], "window": (0, 4, 0, 2), "grid": 3, "unit": "slide"} | options
    return fj.CoxAnova(formula, points() if table is None else table, **options)


def joint(link, **options):
    return fj.JointCox(points(), over="x", by="g", window=(0, 4), grid=8, link=link, **options)


def raster():
    places = pd.DataFrame(lattice(np.arange(0.25, 4, 0.5), np.arange(0.25, 2, 0.5)))
    return places.set_axis(["x", "y"], axis=1).eval("height = x * y")


ALL = ["a", "b", "plot"]
GLOBE = lattice([-100, -80, -60], [40, 60])
TREND = "center(z) + poly(t, 2) + bs(effort, df=3) + C(plot) + log(age)"

MODELS = {
    "balanced": anova,
    "unbalanced": lambda: anova(table=curves().iloc[6:].drop([10, 40])),
    "low-rank": lambda: anova(table=curves(48).iloc[48:]),
    "elimination": lambda: anova("y ~ b", curves(24).sample(frac=0.6, random_state=0), unit=ALL),
    "circle": lambda: anova("y ~ b", curves(32), unit=["a", "plot"], kernel=k.Circle(32)),
    "grid": lambda: anova(
        "y ~ b",
        curves(lattice(range(12), range(10)), ("s", "t")).query("a == 'x'"),
        ["s", "t"],
        kernel={"mean": k.Separable(k.Matern(0.5), k.Wendland()), "residual": k.White()},
    ),
    "sphere": lambda: anova(
        table=curves(GLOBE, ("lon", "lat")), over=["lon", "lat"], kernel=k.Sphere()
    ),
    "latitude-first": lambda: anova(
        table=curves(GLOBE[2:], ("lon", "lat")), over=["lat", "lon"], kernel=k.Sphere()
    ),
    "ragged": lambda: anova(table=scattered(), solver=fj.Exact()),
    "vecchia": lambda: anova(solver=fj.Vecchia(3), kernel=k.Matern(2.0)),
    "sines": lambda: anova(table=scattered(), solver=fj.Spectral(basis=12)),
    "trend": lambda: anova("y ~ a * slope(age)", unit=["b", "plot"], trend=TREND, offset="effort"),
    "smooth": lambda: anova(
        "y ~ a / b",
        smooth="z",
        trend_prior=dist.Normal(0.0, 2.0),
        kernel=2.0 * k.SquaredExponential(length=dist.LogNormal(0.0, 0.3)) + k.Constant(),
    ),
    "random": lambda: anova(
        levels={"a": k.Independent(), "b": k.Reference(1)}, replicates=k.AR1("plot")
    ),
    "constraints": lambda: anova(
        levels={
            "a": k.Correlated(),
            "b": k.Only(2),
            "a:b": k.Kronecker(k.Projection([1, 2, 1]), k.SumToZero()),
        }
    ),
    "poisson": lambda: counts(family="poisson", offset="effort"),
    "negbin-vecchia": lambda: counts(family=fj.NegativeBinomial(), solver=fj.Vecchia(3)),
    "zip-fft": lambda: counts(family=fj.ZeroInflatedPoisson(), solver=fj.Spectral(1.0)),
    "binomial-sines": lambda: counts(family=fj.Binomial("n"), solver=fj.Spectral(basis=6)),
    "cox": lambda: cox(
        window=shapely.box(0, 0, 4, 2) - shapely.box(3.8, 1.5, 4, 2),
        marks="size",
        covariates=raster(),
        family=fj.Poisson(),
    ),
    "cox-polygons": lambda: cox(
        "~ 1",
        unit=None,
        family="zip",
        grid=fj.voronoi_cells(lattice([0.5, 1.7, 3.1], [0.4, 1.3]), (0, 4, 0, 2)),
    ),
    "cox-sphere": lambda: cox(
        "~ 1",
        points().eval("lon = 20 * x\nlat = 40 * y"),
        over=["lon", "lat"],
        unit=None,
        window=(0, 80, 0, 80),
        kernel=k.Sphere(),
    ),
    "joint-independent": lambda: joint(fj.IndependentLink(), solver="exact"),
    "joint-linear": lambda: joint("linear", trend="x"),
    "joint-lagged": lambda: joint(fj.LinearLink(source="counts", lag=0.5)),
    "joint-spline": lambda: joint(fj.SplineLink(intervals=4), unstructured=True),
    "joint-lmc": lambda: joint(fj.LMC(rank=2)),
    "joint-shared": lambda: joint(fj.SharedComponent()),
    "joint-matern": lambda: joint(fj.BivariateMatern()),
    "joint-replicated": lambda: joint("linear", unit="slide"),
}

METHODS = {"random": "nuts", "vecchia": "laplace", "cox-polygons": "laplace"}
