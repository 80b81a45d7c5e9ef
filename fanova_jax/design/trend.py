"""The trend: a formula of ordinary coefficients, built by formulaic from checked expressions."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fanova_jax.design import columns as checked
from fanova_jax.design.expressions import ELEMENTWISE, SIMPLER, Expression, parse_trend
from fanova_jax.design.limits import check_limit
from fanova_jax.errors import InputError
from fanova_jax.labels import ABSENT, find_levels

_PLAIN = {"1": ("Intercept",), "0": ()}


def trend_columns(formula: str, available: Iterable[str]) -> tuple[str, ...]:
    """The columns that a trend uses, as it spells them. Each must be among `available`."""
    if _right_side(formula) in _PLAIN:
        return ()
    available = list(available)
    terms = parse_trend(_right_side(formula), available)
    used = checked.as_names(name for term in terms for part in term for name in part.columns)
    for name in used:
        checked.find_column(available, name)
    return used


class Trend:
    """A trend's design matrix, with centres, scales, knots and levels frozen from `rows`.

    Attributes:
        names: the coefficients' names.
        uses: the columns that each coefficient's regressor depends on.
        columns: all the columns that the trend uses.
    """

    def __init__(self, formula: str, rows: pd.DataFrame) -> None:
        self.formula = formula
        self.columns = trend_columns(formula, rows.columns)
        self._spec: Any = None
        self._aliases: dict[str, str] = {}
        self._levels: dict[str, np.ndarray] = {}
        self._categories: dict[str, np.ndarray] = {}
        if _right_side(formula) in _PLAIN:
            self.names: tuple[str, ...] = _PLAIN[_right_side(formula)]
            self.uses: tuple[frozenset[str], ...] = (frozenset(),) * len(self.names)
            return
        terms = parse_trend(_right_side(formula), list(rows.columns))
        expressions = {part.text: part for term in terms for part in term}
        as_factors = {part.factor_column for part in expressions.values()}
        for name in self.columns:
            values = checked.covariate(rows, name)
            if values.dtype.kind not in "biufmM" or name in as_factors:
                self._levels[name] = checked.factor(values.to_frame(), name).levels
                check_limit("trend coefficients", len(self._levels[name]), "The trend", SIMPLER)
            if values.dtype.kind not in "biufmM" and not _is_numeric_category(values):
                self._categories[name] = self._levels[name]
        # A cubic spline's columns sum to one. Where another term holds that constant, centre it.
        splines = [text for text, part in expressions.items() if part.has_free_spline]
        redundant: Any = None
        for centred in dict.fromkeys([(), tuple(splines[1:]), tuple(splines)]):
            if (redundant := self._first_redundant(self._build(terms, centred, rows))) is None:
                return
        raise InputError(
            f"The trend's {self.names[redundant]!r} is constant or collinear with the columns "
            f"before it ({checked.listing(self.names[:redundant])}). Take it out of the trend."
        )

    def _build(
        self, terms: list[list[Expression]], centred: tuple[str, ...], rows: pd.DataFrame
    ) -> Float[np.ndarray, "row coefficient"]:
        """Let formulaic learn the centres, knots and levels from the rows.

        It remembers them by a call's text, and forgets those of a call that stands twice in one
        expression. So each use of a column gets a name of its own, which also hides no function.
        """
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        self._spec, self._aliases = None, {}

        def rename(column: str) -> str:
            self._aliases[alias := f"_column_{len(self._aliases)}_"] = column
            return alias

        parts = {part.text: part for term in terms for part in term}
        sources = {text: part.rewritten(rename, text in centred) for text, part in parts.items()}
        formula = SimpleFormula(
            [Term([Factor(sources[p.text], eval_method=p.method) for p in term]) for term in terms]
        )
        built = self._evaluate(formula, rows)
        self._spec, written = built.model_spec, {sources[text]: p for text, p in parts.items()}
        names, uses = list(self._spec.column_names), []
        for term, indices in self._spec.term_indices.items():
            factors = {factor.expr: written[factor.expr] for factor in term.factors}
            for index in indices:
                uses.append(frozenset(name for part in factors.values() for name in part.columns))
                for source, part in factors.items():
                    names[index] = names[index].replace(source, part.text)
        self.names, self.uses = tuple(names), tuple(uses)
        check_limit("trend coefficients", len(self.names), "The trend", SIMPLER)
        return self._finite(built, rows)

    def matrix(self, table: pd.DataFrame) -> Float[np.ndarray, "row coefficient"]:
        """The regressors at the fitted rows, or at new ones."""
        if self._spec is None:
            return np.ones((len(table), len(self.names)))
        return self._finite(self._evaluate(self._spec, table), table)

    def _input(self, table: pd.DataFrame, name: str) -> Any:
        if name not in self._levels:
            return checked.as_days(checked.coordinates(table, name))
        known, given = self._levels[name], checked.factor(table, name)
        codes = find_levels(given.levels, known)[given.codes]
        remedy = f"The trend knows the levels {checked.listing(known, 20)}."
        checked.refuse(given.values, codes == ABSENT, "an unknown level", remedy)
        if name in self._categories:
            return pd.Categorical.from_codes(codes, self._categories[name])
        days = checked.as_days(known[codes])
        return days.astype(np.int64) if known.dtype.kind in "iu" else days

    def _evaluate(self, spec: Any, table: pd.DataFrame) -> Any:
        columns = {name: self._input(table, name) for name in self.columns}
        data = pd.DataFrame(
            {alias: columns[name] for alias, name in self._aliases.items()}, range(len(table))
        )
        options = {} if self._spec else {"output": "numpy", "na_action": "ignore"}
        from formulaic.errors import DataMismatchWarning, FormulaicError

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(data, context=ELEMENTWISE | {"pi": np.pi}, **options)
        except DataMismatchWarning:
            raise InputError(
                f"The new rows give a C(...) of the trend {self.formula!r} a level that the fitted "
                "rows lack. Remove those rows."
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            reason = re.sub(r"_column_\d+_", lambda m: self._aliases.get(m[0], m[0]), str(error))
            raise InputError(f"Cannot compute the trend {self.formula!r}: {reason}") from error

    def _finite(self, built: Any, table: pd.DataFrame) -> np.ndarray:
        matrix = np.array(built, dtype=float).reshape(len(table), len(self.names))
        for name, values in zip(self.names, matrix.T, strict=True):
            if not np.isfinite(values).all():
                raise InputError(
                    f"The trend's {name!r} is not finite in "
                    f"{checked.name_rows(table, ~np.isfinite(values))}. Change the expression, or "
                    "remove those rows."
                )
        return matrix

    def _first_redundant(self, matrix: np.ndarray) -> int | None:
        """The diagonal of R in X = QR is what each column adds to those before it."""
        if not self.names:
            return None
        if self.names[0] == "Intercept":
            size = np.abs(matrix).max(axis=0)
            matrix = np.column_stack([matrix[:, 0], (matrix - matrix.mean(axis=0))[:, 1:]])
            matrix[:, np.abs(matrix).max(axis=0) <= 1e-12 * size] = 0
        added = np.zeros(len(self.names))
        added[: len(matrix)] = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
        redundant = added <= 1e-9 * np.linalg.norm(matrix, axis=0)
        return int(np.argmax(redundant)) if redundant.any() else None


def _is_numeric_category(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and (
        values.cat.categories.dtype.kind in "biufmM"
    )


def _right_side(formula: str) -> str:
    if not isinstance(formula, str):
        raise InputError(f"The trend must be text such as '1 + year', not {formula!r}.")
    return formula.strip().removeprefix("~").strip()
