"""Brings what an earlier format holds up to today's, so that a fit rebuilds the model it had."""

from dataclasses import replace
from typing import Any

from fanova_jax.design.geography import is_latitude_first
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.packing import Packed


def from_format_1(draws: Draws, recipe: Packed | None) -> tuple[Draws, Packed | None]:
    """Its sphere took the columns in any order, and gave point patterns planar areas."""
    over, doubts = draws.layout.over, []
    if is_latitude_first(over):
        doubts.append(
            f"This fit took {over[0]!r} as the longitude, so its distances are wrong. Fit again "
            f"with over=[{over[1]!r}, {over[0]!r}]."
        )
    if "area" in draws.extras:
        doubts.append(
            "This fit's areas are in square degrees, so its intensity seems lower towards the "
            "pole. Fit again from the points, for true areas."
        )
    if not doubts or "Sphere(" not in draws.description:
        return draws, recipe
    if recipe is not None:
        recipe = replace(recipe, tree=_retagged(recipe.tree, "Sphere", "UncheckedSphere"))
    return replace(draws, doubts=(*draws.doubts, *doubts)), recipe


def _retagged(node: Any, old: str, new: str) -> Any:
    """A packed tree with one class of `kernels` in place of another."""
    if not isinstance(node, list):
        return node
    tag, *parts = node
    return [
        f"kernels.{new}" if tag == f"kernels.{old}" else tag,
        *(_retagged(part, old, new) for part in parts),
    ]
