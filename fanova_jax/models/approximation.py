"""Measures what a finer solver would change in a fit."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.gaussian.marginal import Marginal, Noise
from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.inference.runtime import computing
from fanova_jax.posterior.chunks import flat, spread
from fanova_jax.solvers.spectral import Spectral
from fanova_jax.solvers.vecchia import Vecchia


def check_approximation(fit: Any, draws: int) -> pd.DataFrame:
    model = fit.model
    if not isinstance(model.solver, Vecchia | Spectral):
        raise InputError("This fit's solver is exact, so there is no approximation to check.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FanovaWarning)  # the data's notices have been given once
        sines = model.family is None
        finer = type(model)(
            **model.recipe() | {"solver": _finer(model.solver, model.layout.sites, sines)}
        )
    rows = _paired(fit, finer, draws) if model.family is None else _refitted(fit, finer)
    return pd.DataFrame(rows, index=["shift", "sd_ratio"]).T.rename_axis("quantity")


def _finer(solver: Vecchia | Spectral, sites: np.ndarray, sines: bool) -> Vecchia | Spectral:
    if isinstance(solver, Vecchia):
        return Vecchia(2 * solver.neighbours)
    return solver.finer(sites.shape[1], fft=not sines and solver.uses_fft(sites))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values[np.isfinite(values)] ** 2)))


def _refitted(fit: Any, finer: Any) -> dict[str, tuple[float, float]]:
    """The shifts then hold both fits' Monte Carlo error, about sqrt(2 / effective draws)."""
    method = "laplace" if fit.draws.run["method"] == "laplace" else "auto"
    other, rows = finer.fit(seed=fit.draws.run["seed"], method=method), {}
    ours, theirs = ({**own.hyperparameters, **own.draws.effects} for own in (fit, other))
    for name in ours:
        first, second = flat(ours[name].to_numpy()), flat(theirs[name].to_numpy())
        sd = np.where(first.std(axis=0) > 0, first.std(axis=0), np.nan)
        rows[name] = (
            _rms((second.mean(axis=0) - first.mean(axis=0)) / sd),
            _rms(second.std(axis=0) / sd),
        )
    return rows


@stable_jit
def _evaluate(model: Marginal, values: Any, key: Any) -> Any:
    """The log likelihood, and each term's conditional mean and one draw's distance from it."""
    counter = Noise(None)
    jax.eval_shape(lambda: model.draw(values, counter))
    whites = jnp.stack([jnp.zeros(counter.used), jax.random.normal(key, (counter.used,))])
    both = jax.vmap(lambda white: model.draw(values, Noise(white))[1])(whites)
    return model.log_likelihood(values), {
        name: (own[0], own[1] - own[0]) for name, own in both.items()
    }


def _paired(fit: Any, finer: Any, draws: int) -> dict[str, tuple[float, float]]:
    """Both solvers at the same hyperparameters and noise, which cancels most Monte Carlo error.

    To first order, a hyperparameter's mean moves by its covariance with the change in log density.
    """
    names, chains = finer.space.names, fit.draws.effects["mean"].shape[:2]
    chosen = spread(chains[0] * chains[1], draws)
    values = {n: np.concatenate(fit.hyperparameters[n].to_numpy())[chosen] for n in names}
    changes, sums = [], None
    with computing():
        for index in range(len(chosen)):
            own, key = {n: np.asarray(v[index]) for n, v in values.items()}, jax.random.key(index)
            (before, ours), (after, theirs) = (
                jax.device_get(_evaluate(model.marginal, own, key)) for model in (fit.model, finer)
            )
            changes.append(after - before)
            parts = {
                n: np.stack([theirs[n][0] - ours[n][0], ours[n][1] ** 2, theirs[n][1] ** 2])
                for n in ours
            }
            sums = parts if sums is None else jax.tree.map(np.add, sums, parts)
    change, rows = np.array(changes) - np.mean(changes), {}
    with np.errstate(invalid="ignore", divide="ignore"):
        for name, own in values.items():
            own = own.reshape(len(own), -1)
            rows[name] = (
                _rms(change @ (own - own.mean(axis=0)) / len(own) / own.std(axis=0)),
                np.nan,
            )
        for name, (moved, ours, theirs) in (sums or {}).items():
            sd = fit.effect(name).std(("chain", "draw"), skipna=False).to_numpy()
            rows[name] = _rms(moved / len(chosen) / sd), float(np.sqrt(theirs.sum() / ours.sum()))
    return rows
