"""Chooses the prediction that suits a fit's model."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from fanova_jax.inference.runtime import computing
from fanova_jax.models.viewing import fitted, view
from fanova_jax.posterior import prediction, refining
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.joint_prediction import predict_joint
from fanova_jax.posterior.scoring.joint import JointView


def predict(fit: Any, new: Any, kind: str, seed: int) -> xr.DataArray:
    with computing():
        if isinstance(seen := view(fit), JointView):
            return predict_joint(seen, fit.model.solver, new, kind, seed)
        return prediction.predict(fitted(fit, ""), new, kind, seed)


def refine(fit: Any, names: Sequence[str], at: Any) -> Draws:
    with computing():
        return refining.refine(fitted(fit, "terms to draw at other sites"), names, at)
