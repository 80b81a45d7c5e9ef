"""Hands a fit's draws, together with its model, to the code that needs both."""

import copy
import dataclasses
import warnings
from typing import Any

import numpy as np

from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.gaussian.planning import plan_engine
from fanova_jax.effects.terms import Specification
from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.posterior.fitted import Fitted
from fanova_jax.posterior.scoring.joint import JointView
from fanova_jax.posterior.scoring.views import AnovaView, View


def is_anova(model: Any) -> bool:
    return isinstance(getattr(model, "spec", None), Specification)


def fitted(fit: Any, what: str) -> Fitted:
    """`what` is asked for, and is refused for a joint model."""
    model = fit.model
    if not is_anova(model):
        raise InputError(
            f"A joint model has no {what}. Use fit.predict for its intensities at new sites, and "
            'fj.compare against link="independent" to ask whether its types are linked.'
        )
    parts = model.spec, model.trend, model.family, model.trials, model.solver
    return Fitted(fit.draws, *parts, model.recipe())


def view(fit: Any) -> View:
    model = fit.model
    if is_anova(model):
        return AnovaView(fitted(fit, ""))
    levels = [block.kernel for block in model.latent.blocks if block.name == "unit"]
    return JointView(fit.draws, model.labeller.wiring, next(iter(levels), None), model.trend)


def without_rows(model: Any, hidden: np.ndarray) -> Any:
    """A copy that is blind to some rows, with the same priors, levels, sites and labels."""
    blind, layout = copy.copy(model), model.layout
    if model.family is None:
        spec = _with_rows(model.spec, ~hidden)
        plan = plan_engine(spec, model.solver)
        blind.marginal = Marginal(spec=spec, engine=plan.build(), space=model.space)
        return blind
    data = model.latent.data
    observed = data.observed.copy()
    observed[layout.row_unit[hidden], layout.row_site[hidden]] = False
    data = dataclasses.replace(data, y=data.y * observed, observed=observed)
    blind.latent = dataclasses.replace(model.latent, data=data, totals=None)
    return blind


def _with_rows(spec: Specification, kept: np.ndarray) -> Specification:
    """Units without rows go too, unless they are links in a series of replicates."""
    units = np.arange(spec.grid_shape[0]) if spec.replicates else np.unique(spec.row_unit[kept])

    def fewer(term: Any, **more: Any) -> Any:
        return dataclasses.replace(term, level=term.level[units], weight=term.weight[units], **more)

    return dataclasses.replace(
        spec,
        terms=tuple(map(fewer, spec.terms)),
        smooths=tuple(fewer(smooth, hats=smooth.hats[kept]) for smooth in spec.smooths),
        trend=dataclasses.replace(spec.trend, columns=spec.trend.columns[kept]),
        row_unit=np.searchsorted(units, spec.row_unit[kept]),
        row_site=spec.row_site[kept],
        y=spec.y[kept],
        offset=spec.offset[kept],
    )


def refit(fit: Any, model: Any, seed: int, draws: int | None = None, exact: bool = False) -> Any:
    """Fit a changed model as `fit` was, without warnings: the caller judges the result."""
    run = fit.draws.run
    method = "laplace" if run.get("method") == "laplace" and not exact else "auto"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FanovaWarning)
        return model.fit(
            seed=run.get("seed", 0) + seed,
            chains=run.get("chains", 4),
            draws=draws or run.get("draws"),
            warmup=run.get("warmup") or None,
            method=method,
            progress=False,
        )
