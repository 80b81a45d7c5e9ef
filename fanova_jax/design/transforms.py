"""The functions that a formula may apply to its response."""

import re
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit, logit

from fanova_jax.design.columns import matching_columns, refuse

Values = Float[np.ndarray, "..."]


class Transform(NamedTuple):
    """An increasing function g. `fault` names the values that it cannot take."""

    forward: Callable[[Values], Values]
    inverse: Callable[[Values], Values]
    log_slope: Callable[[Values], Values]
    fault: str
    remedy: str

    def checked(self, values: pd.Series) -> Values:
        """g of a column of numbers."""
        with np.errstate(all="ignore"):
            result = self.forward(values.to_numpy(float))
        refuse(values, ~np.isfinite(result), self.fault, self.remedy)
        return result

    def expected(self, mean: Values, sd: Values) -> Values:
        """The mean of g⁻¹ of a normal variable, by Gauss–Hermite quadrature."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(32)
        each = (w * self.inverse(mean + x * sd) for x, w in zip(nodes, weights, strict=True))
        return sum(each) / weights.sum()


TRANSFORMS = {
    "log": Transform(
        np.log,
        np.exp,
        lambda y: -np.log(y),
        "a value that has no log",
        "If the least is zero, write log1p(…) or sqrt(…). Correct a negative value, or leave the "
        "response as it is.",
    ),
    "log1p": Transform(
        np.log1p,
        np.expm1,
        lambda y: -np.log1p(y),
        "a value of −1 or less",
        "Correct it, or leave the response as it is.",
    ),
    "sqrt": Transform(
        np.sqrt,
        lambda z: np.maximum(z, 0) ** 2,
        lambda y: -np.log(2 * np.sqrt(y)),
        "a negative value",
        "Correct it, or leave the response as it is.",
    ),
    "logit": Transform(
        logit,
        expit,
        lambda y: -np.log(y) - np.log1p(-y),
        "a value that is not strictly between 0 and 1",
        "Divide percentages by 100. Shares that reach 0 or 1 have no logit: fit them as they are, "
        'or as successes with family=fj.Binomial(trials="n").',
    ),
}


def split_response(response: str, columns: Iterable[Hashable] = ()) -> tuple[str | None, str]:
    """The transform's name and the column's. A column that bears the whole name is itself meant."""
    call = re.fullmatch(rf"({'|'.join(TRANSFORMS)})\s*\(\s*(`[^`]+`|[^`]+?)\s*\)", response)
    if call is None or matching_columns(columns, response):
        return None, response
    return call[1], call[2].strip("`")
