"""Turns a user's `link` and `kernel` arguments into a link and its wiring."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from fanova_jax.design.columns import listing
from fanova_jax.effects.latent.building import INTERCEPT, choose_solver
from fanova_jax.effects.links.base import IndependentLink, Link, Setting
from fanova_jax.effects.links.building import LOG_INTENSITY, UNIT, Wiring, unstructured_kernels
from fanova_jax.effects.links.coregional import LMC, SharedComponent
from fanova_jax.effects.links.functional import LinearLink, SplineLink
from fanova_jax.effects.links.matern import BivariateMatern
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Constant, Kernel, White
from fanova_jax.kernels.distances import Distance
from fanova_jax.kernels.parameters import qualify
from fanova_jax.kernels.stationary import Matern
from fanova_jax.labels import find_level, label_key
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.spectral import Spectral, has_spectrum

LINKS: dict[str, type[Link]] = {
    own.name: own
    for own in (IndependentLink, LinearLink, SplineLink, LMC, SharedComponent, BivariateMatern)
}
_RESERVED = ("link", "trend", "observed", INTERCEPT, LOG_INTENSITY, UNIT)


def as_link(link: Any) -> Link:
    if isinstance(link, Link):
        return link
    if isinstance(link, str) and link in LINKS:
        return LINKS[link]()
    raise InputError(
        f"link must be one of {', '.join(LINKS)}, or a link such as fj.LMC(rank=2), not {link!r}."
    )


def with_kernels(setting: Setting, kernel: Any) -> Setting:
    """One kernel is the template for every field; a dict names single fields."""
    if isinstance(kernel, Distance):
        kernel = Matern(distance=kernel)
    if isinstance(kernel, Kernel):
        return dataclasses.replace(setting, template=kernel)
    if not isinstance(kernel, Mapping | None):
        raise InputError(
            f"kernel must be a domain kernel such as Matern(), or a dict by field, not {kernel!r}."
        )
    named = {}
    for name, given in (kernel or {}).items():
        position = find_level(name, setting.types)
        named[label_key(name) if position is None else setting.types[position]] = given
    for name, given in named.items():
        suits = isinstance(given, Kernel) and (given.is_constant or name != UNIT)
        if given is not None and not suits:
            wanted = "Constant(scale)" if name == UNIT else "a domain kernel"
            raise InputError(f"kernel[{name!r}] must be {wanted} or None, not {given!r}.")
    distances = [own.distance for own in named.values() if hasattr(own, "distance")]
    template = Matern(distance=distances[0]) if distances else Matern()
    return dataclasses.replace(setting, template=template, named=named)


def wire(link: Link, setting: Setting, unstructured: Any) -> tuple[Wiring, Kernel | None]:
    """The link's parts, and the kernel of a pattern's own level."""
    if not isinstance(unstructured, bool) and not getattr(unstructured, "is_white", False):
        raise InputError(f"unstructured must be True, False or White(scale), not {unstructured!r}.")
    fields, replicated = link.fields(setting), len(setting.counts) > 1
    names = [field.name for field in fields]
    for name in setting.types:
        if name in _RESERVED or names.count(name) > 1:
            raise InputError(f"The results use the name {name!r}, so a type cannot. Rename it.")
    known = names + [UNIT] * replicated
    for name, given in setting.named.items():
        if name not in known and not (given is None and name in (*setting.types, UNIT)):
            raise InputError(f"kernel names {name!r}, but the fields are {listing(known, 30)}.")
    white = White() if unstructured is True else unstructured or None
    wiring = Wiring(tuple(fields), link.feed(setting), unstructured_kernels(setting, white))
    level = setting.named.get(UNIT, Constant()) if replicated else None
    return wiring, level and qualify(level.resolved(setting.sites, 1.0), UNIT)


def choose_joint_solver(
    link: Link, setting: Setting, wiring: Wiring, given: Solver | None
) -> tuple[Solver, str]:
    """Spectral wherever the kernels allow, since only waves let fields move together."""
    kernels = [field.marginal() for field in wiring.fields]
    if link.needs_waves and not isinstance(given, Spectral | None):
        raise InputError(
            f"{type(link).__name__} is built wave by wave, so it needs the spectral solver. Leave "
            '`solver` out, or use link="lmc".'
        )
    if given is None and all(map(has_spectrum, kernels)):
        given = Spectral(padding=1.0 if setting.sites.shape[1] == 1 else 0.5)
    return choose_solver(setting.sites, kernels, given)
