"""Synthetic draws of a two-way experiment, made without a sampler."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import SAMPLE, label_effect, label_units, sample_coordinates

LEVELS = {"a": ["low", "mid", "high"], "b": ["dry", "wet"]}
KNOTS = np.linspace(0.0, 1.0, 5)


def made_sites(domain, rng):
    if domain == "curve":
        return pd.DataFrame({"t": np.arange(1, 13)})
    if domain == "dates":
        return pd.DataFrame({"day": pd.date_range("2020-01-01", periods=12, freq="7D")})
    if domain == "grid":
        points = list(itertools.product(np.linspace(0, 5, 6), np.linspace(40, 44, 5)))
    else:
        points = sorted(map(tuple, rng.uniform([0, 40], [5, 44], (30, 2))))
    return pd.DataFrame(points, columns=["lon", "lat"])


def made_draws(
    domain="curve",
    *,
    levels=None,
    chains=4,
    draws=250,
    replicates=3,
    missing=0.0,
    covariates=False,
    family="gaussian",
    seed=0,
):
    """Independent draws about a truth with a strong first factor and no interaction.

    `domain` is "curve", "dates", "grid" or "scattered". `levels` maps two factors to their labels.
    `missing` is the share of rows to drop. `covariates` adds a slope in age, a smooth in z, a trend
    in year and an offset. A family other than "gaussian" has sampled "residual" and "unit".
    """
    rng = np.random.default_rng(seed)
    levels = {name: pd.Series(labels).to_numpy() for name, labels in (levels or LEVELS).items()}
    a, b = levels
    terms = [TermSpec("mean"), TermSpec(a, (a,)), TermSpec(b, (b,)), TermSpec(f"{a}:{b}", (a, b))]
    if covariates:
        terms += [
            TermSpec("slope(age)", slope="age"),
            TermSpec(f"{b}:slope(age)", (b,), slope="age"),
            TermSpec(f"{a}:smooth(z)", (a,), smooth="z"),
        ]
    places = made_sites(domain, rng)
    sites = places.to_numpy("datetime64[D]" if domain == "dates" else float).astype(float)
    along = (sites - sites.min(0)) / np.ptp(sites, axis=0)
    cells = np.indices((len(levels[a]), len(levels[b]), replicates)).reshape(3, -1)
    units = pd.DataFrame({a: levels[a][cells[0]], b: levels[b][cells[1]], "plot": cells[2]})
    if covariates:
        units["age"] = rng.uniform(20, 60, len(units))
        units["z"] = rng.uniform(0, 1, len(units))
        units["year"] = 2000.0 + cells[2]
    row_unit, row_site = np.nonzero(rng.uniform(size=(len(units), len(sites))) >= missing)

    def centred(values, term):
        for axis in range(len(term.factors)):
            values = values - values.mean(-2 - axis, keepdims=True)
        return values

    truth, values = {}, {}
    for term, size in zip(terms, [3.0, 2.0, 0.5, 0.0, 0.02, 0.01, 0.3], strict=False):
        shape = [len(levels[factor]) for factor in term.factors]
        where = KNOTS if term.smooth else along.mean(1)
        wave = np.sin(2 * np.pi * (where + rng.uniform(size=(*shape, 1))))
        truth[term.name] = centred(size * wave, term)
        noise = rng.normal(size=(chains, draws, *shape, 1)) * np.cos(3 * where)
        noise = noise + 0.5 * rng.normal(size=noise.shape)
        values[term.name] = truth[term.name] + centred(noise, term) * (0.004 if term.slope else 0.1)
    signal = truth["mean"] + truth[a][cells[0]] + truth[b][cells[1]]
    signal = signal[row_unit, row_site]
    gaussian = family == "gaussian"
    y = rng.normal(signal, 0.4) if gaussian else rng.poisson(np.exp(signal)).astype(float)
    parts = [units.iloc[row_unit], places.iloc[row_site], pd.DataFrame({"y": y})]
    rows = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    layout = Layout(
        response="y",
        over=tuple(places.columns),
        terms=tuple(terms),
        levels=levels,
        units=units,
        codes={a: cells[0], b: cells[1]},
        sites=sites,
        site_labels={name: column.to_numpy() for name, column in places.items()},
        rows=rows,
        row_unit=row_unit,
        row_site=row_site,
        y=y,
        offset=rng.normal(0, 0.1, len(y)) if covariates else np.zeros(len(y)),
    )
    effects = {term.name: label_effect(layout, term, values[term.name], KNOTS) for term in terms}
    if not gaussian:
        residual = rng.normal(0, 0.2, (chains, draws, len(units), len(sites)))
        effects["residual"] = label_units(layout, residual)
        effects["unit"] = label_units(layout, rng.normal(0, 0.3, residual.shape[:3]))

    def scalars(centres):
        coords = sample_coordinates(values["mean"])
        return xr.Dataset(
            {k: (SAMPLE, v * rng.lognormal(0, 0.1, (chains, draws))) for k, v in centres.items()},
            coords,
        )

    centres = {f"{t.name}.{p}": v for t in terms for p, v in [("scale", 1.0), ("length", 3.0)]}
    centres["residual.noise" if gaussian else "residual.scale"] = 0.4
    row_trend = {}
    if covariates:
        centres["trend.year"] = 0.05
        row_trend["trend.year"] = (rows["year"] - rows["year"].mean()).to_numpy()
    sample_stats = scalars({"lp": -100.0, "acceptance_rate": 0.6})
    sample_stats["diverging"] = (SAMPLE, np.zeros((chains, draws), bool))
    return Draws(
        layout=layout,
        effects=effects,
        degrees_of_freedom={
            term.name: int(np.prod([len(levels[f]) - 1 for f in term.factors])) for term in terms
        },
        hyperparameters=scalars(centres),
        row_trend=row_trend,
        sample_stats=sample_stats,
        family=family,
        link="identity" if gaussian else "log",
        description=f"y ~ {a} * {b}, over {', '.join(places.columns)} (synthetic draws)",
        run={
            "method": "nuts",
            "seed": seed,
            "chains": chains,
            "draws": draws,
            "warmup": 100,
            "thinning": 1,
            "seconds": 1.5,
        },
    )
