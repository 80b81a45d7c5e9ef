"""Small Gaussian designs, each with its covariance written out from the definitions."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import fanova_jax as fj
from fanova_jax import kernels as k
from tests import textbook
from tests.textbook import centred, same

PRIOR_MEAN, PRIOR_SD, NOISE = 0.3, 1.7, 0.4
CORRELATION = np.array([[1.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 1.0]])
LINE = np.array([[0.0], [0.7], [1.1], [2.6], [3.0]])


def table(cells, sites=LINE, names=("a", "b"), seed=0):
    """`cells` maps levels to a number of replicates, or to their labels."""
    random, rows = np.random.default_rng(seed), []
    for levels, replicates in cells.items():
        for rep in range(replicates) if isinstance(replicates, int) else replicates:
            unit = dict(zip(names, levels, strict=False)) | {
                "rep": rep,
                "age": random.normal(40, 2),
            }
            rows += [unit | dict(zip("xv", site, strict=False)) for site in sites]
    frame = pd.DataFrame(rows)
    return frame.assign(y=random.normal(size=len(frame)), z=random.integers(4, size=len(frame)) / 2)


def crossed(counts):
    return dict(zip(itertools.product(range(3), range(2)), counts, strict=True))


def one(p, q):
    return same(p, q, [])


def a(p, q):
    return centred(p, q, "a", 3)


def b(p, q):
    return centred(p, q, "b", 2)


TWO_WAY = {"mean": one, "a": a, "b": b, "a:b": lambda p, q: a(p, q) * b(p, q)}


@dataclass
class Design:
    """`across` gives each term's covariance across the levels of two tables' rows."""

    formula: str
    data: pd.DataFrame
    across: dict[str, Callable]
    options: dict = field(default_factory=dict)
    params: dict = field(default_factory=dict)
    replicates: Callable = lambda p, q: same(p, q, ["rep"])
    period: float | None = None
    separable: bool = False

    @property
    def over(self):
        return [name for name in "xv" if name in self.data]

    def settings(self, term):
        """An order, a scale and a length that differ from term to term."""
        index = [*self.across, "residual"].index(term)
        return (1.5, 2.0, 0.5)[index % 3], 1.3 - 0.15 * index, 0.9 + 0.3 * index

    def kernel(self, term):
        nu, scale, length = self.settings(term)
        if self.separable:
            smooth = k.Separable(k.Matern(nu, scale, length), k.Matern(0.5, 1.0, 2 * length))
            return k.White(NOISE) if term == "residual" else smooth
        distance = k.Circle(self.period) if self.period else k.Euclidean()
        smooth = k.Matern(nu, scale, length, distance)
        return smooth + k.White(NOISE) if term == "residual" else smooth

    def model(self, solver="exact"):
        return fj.Anova(
            self.formula,
            self.data,
            over=self.over,
            unit="rep",
            kernel={term: self.kernel(term) for term in [*self.across, "residual"]},
            trend_prior=dist.Normal(PRIOR_MEAN, PRIOR_SD),
            solver=solver,
            **self.options,
        )

    def along(self, term, p, q):
        nu, scale, length = self.settings(term)
        if self.separable:
            x, v = (textbook.distances(p[[axis]], q[[axis]]) for axis in "xv")
            product = textbook.matern(x, nu, scale, length) * textbook.matern(v, 0.5, 1, 2 * length)
            return product * (term != "residual")
        axes = ["z"] if "smooth" in term else self.over
        return textbook.matern(textbook.distances(p[axes], q[axes], self.period), nu, scale, length)

    def covariance(self, term, p, q):
        return self.across[term](p, q) * self.along(term, p, q)

    def columns(self, rows):
        extra = self.options.get("trend", "1").split(" + ")[1:]
        return np.column_stack([np.ones(len(rows)), *(rows[name] for name in extra)])

    def moments(self):
        """The data's mean and covariance."""
        d = self.data
        factors = [name for name in "ab" if name in d]
        residual = self.along("residual", d, d) + NOISE**2 * same(d, d, self.over)
        covariance = residual * self.replicates(d, d) * same(d, d, factors)
        covariance += sum(self.covariance(term, d, d) for term in self.across)
        columns = self.columns(d)
        offset = d[self.options["offset"]].to_numpy() if "offset" in self.options else 0
        return offset + PRIOR_MEAN * columns.sum(
            axis=1
        ), covariance + PRIOR_SD**2 * columns @ columns.T


def autoregressive(p, q):
    return (-0.6) ** np.abs(p["rep"].to_numpy()[:, None] - q["rep"].to_numpy()[None])


def correlated(p, q):
    projection = np.eye(3) - 1 / 3
    return (projection @ CORRELATION @ projection)[np.ix_(p["a"], q["a"])]


def reference(p, q):
    return same(p, q, ["a"]) * (p["a"].to_numpy() != 1)[:, None]


def nested(data):
    counts = data.groupby("a")["b"].nunique()
    return Design(
        "y ~ a / b",
        data,
        {
            "mean": one,
            "a": a,
            "a:b": lambda p, q: (
                same(p, q, ["a"]) * centred(p, q, "b", counts[p["a"]].to_numpy()[:, None])
            ),
        },
    )


def sloped(data):
    centre = data.groupby(["a", "rep"])["age"].first().mean()

    def slope(p, q):
        return np.outer(
            *(rows["age"] - centre if "age" in rows else np.ones(len(rows)) for rows in (p, q))
        )

    return Design("y ~ a + slope(age)", data, {"mean": one, "a": a, "slope(age)": slope})


def ragged(data):
    return data.assign(x=data["x"] + np.random.default_rng(1).uniform(0, 0.3, len(data)))


BALANCED, UNBALANCED = table(crossed([2] * 6)), table(crossed([1, 3, 2, 2, 4, 1]))
ONE_WAY = table({(0,): 3, (1,): 2, (2,): 3})
GAPS = table({(0,): [1, 2, 5], (1,): [1, 2, 3], (2,): [2, 4]})
GRID = np.array(list(itertools.product([0.0, 0.5, 1.7], [0.0, 1.0, 1.5, 3.0])))
ROUND = np.arange(32)[:, None] * 0.25
MAIN = {"mean": one, "a": a}
AR = {
    "options": {"replicates": k.AR1("rep")},
    "params": {"residual.rho": -0.6},
    "replicates": autoregressive,
}

DESIGNS = {
    "balanced": Design("y ~ a * b", BALANCED, TWO_WAY, {"trend": "1 + x + rep", "offset": "z"}),
    "unbalanced": Design("y ~ a * b", UNBALANCED, TWO_WAY, {"trend": "1 + z"}),
    "nearly balanced": Design("y ~ a * b", table(crossed([2, 2, 2, 1, 2, 2])), TWO_WAY),
    "one curve a cell": Design("y ~ a * b", table(crossed([1] * 6)), TWO_WAY),
    "empty cell": Design("y ~ a * b", table(crossed([2, 0, 2, 2, 1, 2])), TWO_WAY),
    "missing values": Design(
        "y ~ a * b", BALANCED.drop([3, 8, 9, 41]), TWO_WAY, {"trend": "1 + z"}
    ),
    "unbalanced and missing": Design("y ~ a", ONE_WAY.drop([0, 5, 17]), MAIN),
    "ragged": Design("y ~ a", ragged(ONE_WAY.drop([0, 5, 17])), MAIN),
    "nested, unique labels": nested(
        table({(0, 0): 2, (0, 1): 1, (1, 2): 2, (1, 3): 2, (1, 4): 2, (2, 5): 2})
    ),
    "nested, shared labels": nested(BALANCED),
    "repeated measures": Design(
        "y ~ a * b",
        BALANCED,
        TWO_WAY
        | {"a": lambda p, q: same(p, q, ["a"]), "a:b": lambda p, q: same(p, q, ["a"]) * b(p, q)},
        {"levels": {"a": k.Independent()}},
    ),
    "reference": Design(
        "y ~ a * b",
        BALANCED,
        TWO_WAY | {"a": reference, "a:b": lambda p, q: reference(p, q) * b(p, q)},
        {"levels": {"a": k.Reference(1)}},
    ),
    "LKJ levels": Design(
        "y ~ a",
        ONE_WAY,
        MAIN | {"a": correlated},
        {"levels": {"a": k.Correlated(dist.LKJ(3, 2.0))}},
        {"a.correlation": CORRELATION},
    ),
    "slope": sloped(ONE_WAY),
    "smooth": Design(
        "y ~ a", ONE_WAY, MAIN | {"smooth(z)": one, "a:smooth(z)": a}, {"smooth": "z"}
    ),
    "AR(1) with gaps": Design("y ~ a", GAPS, MAIN, **AR),
    "AR(1) and missing": Design(
        "y ~ a", table({(0,): 3, (1,): 3, (2,): 3}).drop([2, 21]), MAIN, **AR
    ),
    "correlated replicates": Design(
        "y ~ a",
        ONE_WAY,
        MAIN,
        {"replicates": k.Correlated(CORRELATION)},
        replicates=lambda p, q: CORRELATION[np.ix_(p["rep"], q["rep"])],
    ),
    "circle": Design(
        "y ~ a", table({(0,): 2, (1,): 1, (2,): 3}, ROUND).drop([7]), MAIN, period=8.0
    ),
    "separable": Design(
        "y ~ a", table({(0,): 2, (1,): 2, (2,): 2}, GRID).drop([7]), MAIN, separable=True
    ),
}
