"""The simulation study of Engl (2016, sections 4 and 6), over several seeds.

    python -m benchmarks.thesis --out thesis
    python -m benchmarks.thesis negative square sine --times 20 --seeds 1 --out thesis-dense

Each example is drawn with the exact solver, and fitted with the defaults, the true orders and the
unstructured effects. MAE and MSE are those of the posterior mean of the log intensities.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fanova_jax as fj
from fanova_jax.kernels import Matern


class Example(NamedTuple):
    """`fields` gives each one's variance, order ν and inverse range κ, as the thesis does."""

    link: Any
    fields: dict[str, tuple[float, float, float]]
    params: dict[str, Any]


def _half_square(f: np.ndarray) -> np.ndarray:
    return f**2 / 2


def _sine(eta: np.ndarray) -> np.ndarray:
    return -2 * np.sin(eta)


_F1, _F2, _W1, _W2 = (0.7, 0.5, 10.0), (0.4, 1.5, 6.0), (0.3, 0.3, 7.0), (0.5, 1.2, 12.0)
_TABLE_1 = {"trend.Intercept": [5.0, 4.0], "x.noise": 0.1**0.5, "y.noise": 0.1**0.5}
_TABLE_2 = {"trend.Intercept": [5.0, 5.5], "x.noise": 0.2**0.5, "y.noise": 0.1**0.5}
EXAMPLES = {
    "independent": Example("independent", {"x": _F1, "y": _F2}, _TABLE_1),
    "positive": Example("linear", {"x": _F1, "y": _F2}, _TABLE_1 | {"link.slope": 0.4}),
    "negative": Example("linear", {"x": _F1, "y": _F2}, _TABLE_1 | {"link.slope": -0.4}),
    "square": Example("spline", {"x": _F1, "y": _F2}, _TABLE_1 | {"link.function": _half_square}),
    "sine": Example(
        fj.SplineLink(source="latent", own=False), {"x": _F1}, _TABLE_1 | {"link.function": _sine}
    ),
    # Loadings carry the common fields' sds.
    "lmc": Example(
        fj.LMC(triangular=False),
        {"common1": _W1, "common2": _W2},
        _TABLE_2 | {"link.loadings": np.array([[1, 0.3], [0.7, 1]]) * np.sqrt([0.3, 0.5])},
    ),
    "shared": Example(
        "shared",
        {"x": _W1, "y": _W2, "shared": (0.8, 1.5, 4.0)},
        _TABLE_2 | {"link.loadings": np.array([1, 0.5]) * np.sqrt(0.8)},
    ),
    # The thesis has no example of this link.
    "matern": Example("matern", {"x": _F1, "y": _F2}, _TABLE_1 | {"link.coherence": -0.7}),
}


def simulated(name: str, seed: int, times: float = 1, cells: int = 1000) -> tuple[Any, dict]:
    """A model of one draw of an example with `times` as many points, and the truth behind it."""
    example = EXAMPLES[name]
    kernel = {field: Matern(nu) for field, (_, nu, _) in example.fields.items()}
    settings = {"over": "s", "by": "type", "window": (0, 1), "grid": cells, "link": example.link}
    settings |= {"kernel": kernel, "unstructured": True}
    blank = pd.DataFrame({"s": [0.5, 0.5], "type": ["x", "y"]})
    prior = fj.JointCox(blank, solver="auto" if name == "matern" else "exact", **settings)
    params = dict(example.params)
    for field, (variance, nu, kappa) in example.fields.items():
        params[f"{field}.length"] = np.sqrt(2 * nu) / kappa
        if field in ("x", "y"):
            params[f"{field}.scale"] = np.sqrt(variance)
    params["trend.Intercept"] = np.add(params["trend.Intercept"], np.log(times))
    # More points shift the log intensity, which must not shift what the link reads.
    shift = np.log(times) if name == "sine" else 0.0
    if function := params.get("link.function"):
        params["link.function"] = lambda x: function(x - shift)
    points, truth = prior.simulate(seed, params, truth=True)
    return fj.JointCox(points, **settings), truth | {"params": params}


def summarise(fit: Any) -> dict[str, Any]:
    """All that scoring needs, which is much less than the draws."""
    summary = {
        "table": fit.table(),
        "log_intensity": fj.band(fit.cell_mean(), simultaneous=False),
        "trusted": fit.verdict.trusted,
        "divergences": int(fit.draws.sample_stats["diverging"].sum()),
        "seconds": fit.draws.run["seconds"],
    }
    if "link.weights" in fit.hyperparameters:
        summary["link"] = fj.band(fit.link_function())
    return summary


def score(summary: dict[str, Any], truth: dict[str, Any]) -> dict[str, float]:
    """Errors, and whether each 95% interval or band holds the truth."""
    limits, true, params = summary["log_intensity"], truth["log_intensity"], truth["params"]
    error, table = limits["mean"] - true, summary["table"]
    scores = {
        "MAE": float(abs(error).mean()),
        "MSE": float((error**2).mean()),
        "covers log intensity": float(_holds(limits, true).mean()),
    }
    for name in params.keys() & set(table.index):
        scores[f"covers {name}"] = float(_holds(table.loc[name], params[name]))
    if "link.slope" in params:
        slope = table.loc["link.slope"]
        scores["slope MAE"] = abs(slope["mean"] - params["link.slope"])
        scores["sign is credible"] = float(
            min(slope[["lower", "upper"]] * np.sign(params["link.slope"])) > 0
        )
    if "link" in summary:
        band, function = summary["link"], params["link.function"]
        latent = "y" not in truth["fields"]
        source = (true[0] if latent else truth["fields"]["x"]).to_numpy()
        curve = function(band["source"].to_numpy() + (0 if latent else source.mean()))
        scores["covers link"] = float(_holds(band, curve - function(source).mean()).all())
    return scores | {name: float(summary[name]) for name in ("trusted", "divergences", "seconds")}


def _holds(limits: Any, value: Any) -> Any:
    return (limits["lower"] <= value) & (value <= limits["upper"])


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("examples", nargs="*", help=f"some of {', '.join(EXAMPLES)} (default: all)")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--times", type=float, default=1, help="multiplies the intensities")
    parser.add_argument("--cells", type=int, default=1000)
    parser.add_argument("--draws", type=int, help="from each chain (default: as needed)")
    parser.add_argument("--workers", type=int, help="processes (default: one a core)")
    parser.add_argument("--out", help="a folder that keeps each result, so that a run resumes")
    options = parser.parse_args(arguments)
    if unknown := set(options.examples) - set(EXAMPLES):
        parser.error(f"there is no example {min(unknown)!r}")
    cases = {
        f"{name}-{seed}": simulated(name, seed, options.times, options.cells)
        for name in options.examples or EXAMPLES
        for seed in range(options.seeds)
    }
    models = {key: model for key, (model, _) in cases.items()}
    summaries = fj.fit_many(
        models, options.workers, out=options.out, summarise=summarise, draws=options.draws
    )
    rows = {}
    for key, summary in summaries.items():
        if isinstance(summary, BaseException):
            warnings.warn(f"{key} is left out of the table: {summary}", stacklevel=1)
        else:
            rows[tuple(key.split("-"))] = score(summary, cases[key][1])
    by_example = pd.DataFrame(rows).T.groupby(level=0, sort=False)
    table = by_example.mean().assign(fits=by_example.size()).T.sort_index()
    print(table.round(3).to_string(na_rep=""))
    return table


if __name__ == "__main__":
    main()
