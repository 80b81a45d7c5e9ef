"""Links in which the types load on common fields (Engl 2016, section 3.2.1)."""

import numbers
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from fanova_jax.effects.links.base import Field, Link, Setting, link_parameter
from fanova_jax.errors import InputError
from fanova_jax.kernels.parameters import Parameter, Stretched

LOADINGS = "link.loadings"
# The data pin a loading down in proportion to its size, once that is past about this.
KNEE = 0.15


class CommonLink(Link):
    """η = trend + A w + own fields, for independent fields w of unit variance.

    A column of A and its field can change sign together. A prior that barred one sign would trap
    chains wherever that loading is near zero, so signs are free, and fixed after sampling.
    """

    identified = False
    loadings: eqx.AbstractVar[Parameter]

    def common_fields(self, setting: Setting, names: list[str], used: np.ndarray) -> list[Field]:
        """`used` says which entries of A are not zero."""
        start = 0.5 * np.eye(len(used), len(names)).reshape(used.shape)
        normal = dist.Normal(validate_args=False)
        matrix = link_parameter("loadings", self.loadings, normal, start, used.shape)
        if self.loadings is None:
            matrix = Stretched(matrix.name, matrix.prior, np.arcsinh(start / KNEE), KNEE)
        picks = np.diag(used.ravel()).astype(float).reshape(len(used), len(names), -1)
        turned = len(names) if used.all() else 0
        if used.shape == (2,) and len(setting.own_fields(0)) == 2:
            turned = 3
        return [
            setting.field(
                name,
                setting.kernel(name, unit_scale=True),
                setting.loadings(np.zeros(len(used)), picks[:, index], matrix),
                private=bool(picks[:, index].sum() == 1),
                turned=turned,
            )
            for index, name in enumerate(names)
        ]

    def fix_signs(self, matrix: np.ndarray, fields: list[np.ndarray]) -> None:
        """Each column's clearest loading gets the sign that leaves the diagonal's positive."""
        for index, field in enumerate(fields if self.loadings is None else []):
            column = matrix[..., index]
            signs = np.where(column[..., np.abs(column).mean(axis=(0, 1)).argmax()] < 0, -1, 1)
            signs *= -1 if (signs * column[..., index]).mean() < 0 else 1
            column *= signs[..., None]
            field *= signs[..., None, None]


class LMC(CommonLink):
    """The linear model of coregionalisation: each type is a mix of the fields "common1", ….

    Attributes:
        rank: the number of common fields; by default that of the types.
        triangular: whether field k leaves out the types before the k-th, which fixes the rotation.
            Otherwise only their kernels tell the fields apart, which is slower to sample, and they
            come longest first.
        own: whether each type also has a field of its own.
        loadings: the (type, field) matrix, as numbers or a prior; by default Normal(0, 1).
    """

    name = "lmc"
    rank: int | None = None
    triangular: bool = True
    own: bool = False
    loadings: Parameter = None

    def __check_init__(self) -> None:
        if self.rank is not None and not (
            isinstance(self.rank, numbers.Integral) and self.rank > 0
        ):
            raise InputError(f"An LMC's rank is a whole number from 1 up, not {self.rank!r}.")

    def fields(self, setting: Setting) -> list[Field]:
        if len(names := self._names(setting)) > len(setting.types):
            raise InputError(
                f"An LMC of {len(setting.types)} types has at most that rank, not {self.rank}. For "
                "more fields, give each type its own with own=True."
            )
        common = self.common_fields(setting, names, self._used(setting))
        return common + (setting.own_fields(0) if self.own else [])

    def align(
        self, setting: Setting, values: dict[str, np.ndarray], fields: dict[str, np.ndarray]
    ) -> None:
        if LOADINGS not in values:
            return
        names, matrix = self._names(setting), values[LOADINGS]
        matrix[:, :, ~self._used(setting)] = 0
        alike = self.loadings is None and not self.triangular and not set(names) & {*setting.named}
        if alike:
            suffixes = [n.removeprefix(names[0]) for n in values if n.startswith(f"{names[0]}.")]
            keys = [[values[name + s] for name in names] for s in suffixes if "length" in s]
            sizes = keys[0] if keys else list(np.moveaxis(matrix**2, -1, 0))
            order = np.argsort([-size.reshape(*size.shape[:2], -1).sum(-1) for size in sizes], 0)
            _reorder(list(np.moveaxis(matrix, -1, 0)), order)
            _reorder([fields[name] for name in names], order)
            for suffix in suffixes:
                _reorder([values[name + suffix] for name in names], order)
        self.fix_signs(matrix, [fields[name] for name in names])

    def _names(self, setting: Setting) -> list[str]:
        return [f"common{index + 1}" for index in range(self.rank or len(setting.types))]

    def _used(self, setting: Setting) -> np.ndarray:
        used = np.ones((len(setting.types), len(self._names(setting))), bool)
        return np.tril(used) if self.triangular else used


class SharedComponent(CommonLink):
    """Each type has a field of its own, and a loading on the field "shared".

    Attributes:
        loadings: one for each type, as numbers or a prior; by default Normal(0, 1).
    """

    name = "shared"
    loadings: Parameter = None

    def fields(self, setting: Setting) -> list[Field]:
        everywhere = np.ones(len(setting.types), bool)
        return self.common_fields(setting, ["shared"], everywhere) + setting.own_fields(0)

    def align(
        self, setting: Setting, values: dict[str, np.ndarray], fields: dict[str, np.ndarray]
    ) -> None:
        if LOADINGS in values:
            self.fix_signs(values[LOADINGS][..., None], [fields["shared"]])


def _reorder(arrays: list[Any], order: np.ndarray) -> None:
    """Array k becomes, in each (chain, draw), the array order[k, chain, draw]."""
    stacked = np.stack(arrays)
    for array, chosen in zip(arrays, order, strict=True):
        array[...] = stacked[(chosen, *np.indices(chosen.shape))]
