"""What every domain kernel shares, the kernels without a distance, and their compositions."""

import abc
import dataclasses
import functools
import numbers
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from fanova_jax.errors import InputError
from fanova_jax.kernels import parameters
from fanova_jax.kernels.arrays import AnyArray, as_points, is_traced, namespace, safe_sqrt
from fanova_jax.kernels.distances import Circle, Distance, Sphere
from fanova_jax.kernels.parameters import Free, Parameter, describe, resolve, shape_of

Points = Float[AnyArray, "... axis"]


_GEOMETRY = ("separation", "embed")
_RESTS_ON = {
    "is_stationary": _GEOMETRY,
    "is_periodic": _GEOMETRY,
    "separation_form": _GEOMETRY,
    "ordering_points": ("embed",),
    "axis_kernels": ("separation", "at"),
    "has_spectrum": (*_GEOMETRY, "at", "correlation"),
    "log_spectrum": (*_GEOMETRY, "at"),
    "is_white": ("separation", "at"),
    "is_constant": ("separation", "at"),
    "diagonal": ("separation", "at", "correlation"),
    "_in_numpy": ("separation", "at", "correlation"),
}


class Kernel(eqx.Module):
    """A covariance function k(x, x') = at(separation(x, x')).

    A new one needs only `at`, which by default gets the two arrays of points. Its fields are its
    parameters: numbers or priors, and a `scale` of None has the usual prior.

    The separation holds no parameter, so a solver computes it once, and evaluates the kernel once
    for each distinct separation. A setting that it reads must be a static field.

    A solver takes a short cut only where the kernel declares the structure for it, and a new kernel
    declares none. A subclass that changes a formula loses the declarations that rested on it.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for declaration, formulas in _RESTS_ON.items():
            if declaration not in vars(cls) and any(name in vars(cls) for name in formulas):
                setattr(cls, declaration, vars(Kernel)[declaration])

    @property
    def is_stationary(self) -> bool:
        """Whether k(x, x') depends on x − x' alone."""
        return False

    def is_periodic(self, period: float) -> bool:
        """Whether sites that divide this period evenly, on one axis, close into a ring."""
        return False

    @property
    def has_spectrum(self) -> bool:
        """Whether `log_spectrum` is known, and dies away, so that few Fourier modes hold it."""
        return False

    @property
    def is_white(self) -> bool:
        """Whether k is `scale`² where two points coincide, and else zero."""
        return False

    @property
    def is_constant(self) -> bool:
        """Whether k is `scale`² everywhere."""
        return False

    @property
    def axis_kernels(self) -> Sequence["Kernel"] | None:
        """A kernel for each axis, if k is their product."""
        return None

    def diagonal(self, sites: np.ndarray) -> Float[np.ndarray, "*draw #site"] | None:
        """k(x, x) in NumPy, if it has a closed form. The parameters may be stacks of draws."""
        return None

    def _in_numpy(self, separation: Any) -> Float[np.ndarray, "*draw pair"] | None:
        """`at` without compiling, if the kernel has a way. The parameters may be stacks too."""
        return None

    def separation_form(self) -> Hashable:
        """What the separation depends on. Kernels of one form share it."""
        settings: list[Hashable] = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            parts = value if isinstance(value, tuple | list) else [value]
            if any(isinstance(part, Kernel) for part in parts):
                settings.append(tuple(p.separation_form() for p in parts if isinstance(p, Kernel)))
            elif field.metadata.get("static") or isinstance(value, Distance):
                settings.append(repr(value))
        return type(self).__module__, type(self).__qualname__, *settings

    def ordering_points(self, sites: np.ndarray, known: int | None = None) -> np.ndarray:
        """The embedding, with each axis that has its own length scaled to its extent.

        Such axes may be in different units. No parameter's value enters, so an order of the sites
        stays put. The extent is that of the first `known` sites, or of all.
        """
        return np.asarray(self.embed(sites))

    def separation(self, x1: Points, x2: Points) -> Any:
        """A pytree of arrays with all that k needs of each pair; by default the two points."""
        return tuple(namespace(x1, x2).broadcast_arrays(x1, x2))

    @abc.abstractmethod
    def at(self, separation: Any) -> Float[Array, "..."]:
        """The covariance of each pair."""

    def resolved(self, sites: Float[AnyArray, "site axis"], spread: float | None) -> "Kernel":
        """A copy with a `Free` for each unknown, and default priors for those left out.

        Args:
            sites: where the kernel will be used; they set the prior of a length.
            spread: the typical size of the function; None fixes a left-out scale at 1.
        """
        fields = [(k, v) for k, v in vars(self).items() if not isinstance(v, Free)]
        priors = {k: resolve(k, v, v, np.nan) for k, v in fields if _has_prior(v)}
        scale = {k: resolve_scale(v, spread) for k, v in fields if k == "scale"}
        return dataclasses.replace(self, **priors | scale)

    def embed(self, x: Points) -> Points:
        """The points in a flat space where nearer means more correlated."""
        return x

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        """log S(ω), where k(x − x') = (2π)^−d ∫ S(ω) exp(i ω·(x − x')) dω.

        `log_cell` is the log volume of a grid cell, over which white noise is spread.
        """
        raise InputError(
            f"{type(self).__name__} has no spectral density here. "
            'Use solver="exact" or solver="vecchia".'
        )

    def __call__(self, x1: Any, x2: Any = None) -> Float[Array, "n1 n2"]:
        """The covariance matrix of two arrays of points, each (n,) or (n, axes)."""
        if unknown := _unknowns(self):
            raise InputError(
                f"{self} has no value for {', '.join(unknown)}. Give numbers to evaluate it, "
                "or pass it to a model or to fj.gp, which sample them."
            )
        rows = as_points(x1)
        columns = rows if x2 is None else as_points(x2)
        if rows.shape[1] != columns.shape[1]:
            raise InputError(f"The points have {rows.shape[1]} and {columns.shape[1]} axes.")
        return self.at(self.separation(rows[:, None], columns[None]))

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum((*summands(self), *summands(other)))

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        """The product of two kernels. A number multiplies the covariance."""
        if isinstance(other, numbers.Real | jax.Array) and not np.shape(other):
            parameters.check_positive(self, "multiplier", other, or_zero=True)
            other = Constant(safe_sqrt(other) if is_traced(other) else float(other) ** 0.5)
        return Product((self, other)) if isinstance(other, Kernel) else NotImplemented

    __rmul__ = __mul__

    def __str__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None}
        shown = [
            f"{name}{' ~ ' if _has_prior(value) else '='}{describe(value)}"
            for name, value in given.items()
            if str(value) != "Euclidean()"
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _has_prior(value: Any) -> bool:
    return isinstance(value, Free | dist.Distribution)


def _leaves(kernel: Kernel) -> list[tuple[Any, Any]]:
    return jax.tree.leaves_with_path(kernel, is_leaf=lambda x: x is None or _has_prior(x))


def _unknowns(kernel: Kernel) -> list[str]:
    paths = (path for path, leaf in _leaves(kernel) if leaf is None or _has_prior(leaf))
    return [jax.tree_util.keystr(path).lstrip(".") for path in paths]


def resolve_scale(given: Parameter, spread: float | None, name: str = "scale") -> Any:
    """A standard deviation, by default HalfNormal(spread)."""
    if spread is None:
        given, spread = (1.0 if given is None else given), 1.0
    share = 0.1 if name == "noise" else 0.5
    return resolve(name, given, dist.HalfNormal(spread, validate_args=False), share * spread)


def check_scale(kernel: Any) -> None:
    parameters.check_positive(kernel, "scale", kernel.scale, or_zero=True)
    if shape := shape_of(kernel.scale):
        raise InputError(f"{type(kernel).__name__} takes one scale, not an array of {shape}.")


def squared_scale(kernel: Any, sites: np.ndarray) -> Float[np.ndarray, "*draw 1"]:
    return np.square(np.asarray(kernel.scale))[..., None]


def scaled_separation(kernel: Any, separation: np.ndarray) -> Float[np.ndarray, "*draw pair"]:
    """For a kernel whose separation is its correlation."""
    return squared_scale(kernel, separation) * separation


class White(Kernel):
    """k = scale² where two points coincide, else 0. A fit reports its scale as "noise"."""

    scale: Parameter = None

    def __check_init__(self) -> None:
        check_scale(self)

    is_stationary = is_white = property(lambda self: True)
    diagonal, _in_numpy = squared_scale, scaled_separation

    def is_periodic(self, period: float) -> bool:
        return True

    def separation(self, x1: Points, x2: Points) -> Any:
        return namespace(x1, x2).all(x1 == x2, axis=-1)

    def at(self, separation: Any) -> Float[Array, "..."]:
        return jnp.where(separation, jnp.square(self.scale), 0.0)

    def resolved(self, sites: Points, spread: float | None) -> Kernel:
        return White(resolve_scale(self.scale, spread, "noise"))

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        return jnp.full(frequency.shape[:-1], 2 * jnp.log(self.scale) + log_cell)


class Constant(Kernel):
    """k = scale²: one random level, the same everywhere."""

    scale: Parameter = None

    def __check_init__(self) -> None:
        check_scale(self)

    is_stationary = is_constant = property(lambda self: True)
    diagonal, _in_numpy = squared_scale, scaled_separation

    def is_periodic(self, period: float) -> bool:
        return True

    def separation(self, x1: Points, x2: Points) -> Any:
        return np.ones(np.broadcast_shapes(x1.shape, x2.shape)[:-1], dtype=bool)

    def at(self, separation: Any) -> Float[Array, "..."]:
        return jnp.square(self.scale) * jnp.ones(separation.shape)

    def resolved(self, sites: Points, spread: float | None) -> Kernel:
        return Constant(resolve_scale(self.scale, spread))


class Composite(Kernel):
    """A kernel made of others."""

    parts: tuple[Kernel, ...]

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in self.parts)

    def is_periodic(self, period: float) -> bool:
        return all(part.is_periodic(period) for part in self.parts)

    def seen_by(self, index: int, x: Points) -> Points:
        """The coordinates that one part reads."""
        return x

    def separation(self, x1: Points, x2: Points) -> Any:
        return tuple(
            part.separation(self.seen_by(index, x1), self.seen_by(index, x2))
            for index, part in enumerate(self.parts)
        )

    def embed(self, x: Points) -> Points:
        return measuring(self.parts).embed(x)

    def ordering_points(self, sites: np.ndarray, known: int | None = None) -> np.ndarray:
        return measuring(self.parts).ordering_points(sites, known)


class Sum(Composite):
    """k = k₁ + k₂ + …"""

    def at(self, separation: Any) -> Float[Array, "..."]:
        values = (part.at(pairs) for part, pairs in zip(self.parts, separation, strict=True))
        return functools.reduce(operator.add, values)

    def resolved(self, sites: Points, spread: float | None) -> Kernel:
        return Sum(tuple(part.resolved(sites, spread) for part in self.parts))

    def diagonal(self, sites: np.ndarray) -> Float[np.ndarray, "*draw #site"] | None:
        return _total([part.diagonal(sites) for part in self.parts])

    def _in_numpy(self, separation: Any) -> Float[np.ndarray, "*draw pair"] | None:
        return _total([p._in_numpy(pairs) for p, pairs in zip(self.parts, separation, strict=True)])

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        spectra = (part.log_spectrum(frequency, log_cell) for part in self.parts)
        return functools.reduce(jnp.logaddexp, spectra)

    def __str__(self) -> str:
        return " + ".join(map(str, self.parts))


def _total(each: list[Any]) -> Any:
    return None if any(part is None for part in each) else functools.reduce(np.add, each)


class Product(Composite):
    """k = k₁ k₂ … Only one factor's left-out scales are sampled, and the others' are 1."""

    def at(self, separation: Any) -> Float[Array, "..."]:
        values = (part.at(pairs) for part, pairs in zip(self.parts, separation, strict=True))
        return functools.reduce(operator.mul, values)

    def resolved(self, sites: Points, spread: float | None) -> Kernel:
        scales = [
            (index, leaf)
            for index, part in enumerate(self.parts)
            for path, leaf in _leaves(part)
            if jax.tree_util.keystr(path).endswith(".scale")
        ]
        # A sum goes first, since the ratio of its scales matters too.
        scales.sort(key=lambda pair: not isinstance(self.parts[pair[0]], Sum))
        carrier = next((index for index, leaf in scales if leaf is None), None)
        if any(_has_prior(leaf) for _, leaf in scales):
            carrier = next(index for index, leaf in scales if _has_prior(leaf))
        parts = tuple(
            part.resolved(self.seen_by(index, sites), spread if index == carrier else None)
            for index, part in enumerate(self.parts)
        )
        return dataclasses.replace(self, parts=parts)

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        varying = [part for part in self.parts if not part.is_constant]
        if len(varying) != 1:
            return super().log_spectrum(frequency, log_cell)
        constants: list[Any] = [part for part in self.parts if part.is_constant]
        levels = sum(2 * jnp.log(part.scale) for part in constants)
        return levels + varying[0].log_spectrum(frequency, log_cell)

    def __str__(self) -> str:
        shown = (f"({part})" if isinstance(part, Sum) else str(part) for part in self.parts)
        return " * ".join(shown)


class Separable(Product):
    """k(x, x') = k₁(x₁, x₁') k₂(x₂, x₂') …, one kernel for each axis."""

    def __init__(self, *kernels: Kernel, parts: tuple[Kernel, ...] = ()) -> None:
        self.parts = (*kernels, *parts)
        if not self.parts or not all(isinstance(part, Kernel) for part in self.parts):
            raise InputError("Separable takes one domain kernel for each axis.")

    is_stationary, is_periodic = Composite.is_stationary, Composite.is_periodic
    axis_kernels = property(lambda self: self.parts)

    def ordering_points(self, sites: np.ndarray, known: int | None = None) -> np.ndarray:
        axes = (np.asarray(self.seen_by(index, sites)) for index in range(len(self.parts)))
        return to_extent(map(lambda k, x: k.ordering_points(x, known), self.parts, axes), known)

    @property
    def has_spectrum(self) -> bool:
        return all(part.has_spectrum for part in self.parts)

    def seen_by(self, index: int, x: Points) -> Points:
        if x.shape[-1] != len(self.parts):
            raise InputError(
                f"Separable has {len(self.parts)} kernels, but the points have {x.shape[-1]} "
                "axes. Give one kernel for each axis."
            )
        return x[..., index : index + 1]

    def embed(self, x: Points) -> Points:
        axes = [part.embed(self.seen_by(index, x)) for index, part in enumerate(self.parts)]
        return namespace(x).concatenate(axes, axis=-1)

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        if any(part.is_white for part in components(self)):
            raise InputError('Spectral cannot hold White on an axis. Use "exact" or "vecchia".')
        spectra = (
            part.log_spectrum(self.seen_by(index, frequency), log_cell)
            for index, part in enumerate(self.parts)
        )
        return functools.reduce(operator.add, spectra)

    def __str__(self) -> str:
        return f"Separable({', '.join(map(str, self.parts))})"


def measuring(kernels: Sequence[Kernel]) -> Kernel:
    """The first of the kernels that tells near from far."""
    flat = (all(part.is_white or part.is_constant for part in components(k)) for k in kernels)
    return kernels[int(np.argmin(list(flat)))]


def to_extent(axes: Iterable[np.ndarray], known: int | None) -> np.ndarray:
    return np.hstack([axis / (np.ptp(axis[:known], axis=0).max() or 1.0) for axis in axes])


def summands(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.parts if isinstance(kernel, Sum) else (kernel,)


def components(kernel: Kernel) -> list[Kernel]:
    """The kernels that are not made of others, at any depth."""
    parts = getattr(kernel, "parts", ())
    return [leaf for part in parts for leaf in components(part)] or [kernel]


def sphere_radius(kernels: Any) -> float | None:
    """The radius, if a distance, a kernel or any of a dict of them is on the globe."""
    spheres = (each for each in _distances(kernels) if isinstance(each, Sphere))
    return next((sphere.radius for sphere in spheres if sphere.is_geographic), None)


def circle_period(kernels: Any) -> float | None:
    """The longest period, if a distance, a kernel or any of a dict of them is on a circle."""
    circles = (each for each in _distances(kernels) if isinstance(each, Circle))
    return max((circle.period for circle in circles), default=None)


def _distances(kernels: Any) -> list[Any]:
    given = kernels.values() if isinstance(kernels, Mapping) else [kernels]
    return [getattr(leaf, "distance", leaf) for kernel in given for leaf in components(kernel)]
