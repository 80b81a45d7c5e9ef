"""The trend: a formula of ordinary coefficients, built by formulaic from checked expressions."""

import ast
import re
import warnings
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

from fanova_jax.design import columns as checked
from fanova_jax.design.limits import check_limit
from fanova_jax.errors import InputError

_ELEMENTWISE = {
    name: getattr(np, name)
    for name in [
        *("cos", "sin", "tan", "tanh", "exp", "log", "log2", "log10", "log1p"),
        *("sqrt", "abs", "floor", "minimum", "maximum"),
    ]
}
_BASES = ("poly", "bs", "cr", "cc")
FUNCTIONS = (*_ELEMENTWISE, "I", "C", "center", "scale", *_BASES)
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.UnaryOp, ast.UAdd, ast.USub),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_PLAIN = {"1": ("Intercept",), "0": ()}
_SIMPLER = "Use fewer terms or a smaller basis."


def trend_columns(formula: str, available: Iterable[str]) -> tuple[str, ...]:
    """The columns that a trend uses, as it spells them. Each must be among `available`."""
    if _right_side(formula) in _PLAIN:
        return ()
    available = list(available)
    used = checked.as_names(
        name for names in _parse(formula, available)[1].values() for name in names
    )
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
        self._levels: dict[str, np.ndarray] = {}
        self._categories: dict[str, np.ndarray] = {}
        if _right_side(formula) in _PLAIN:
            self.names: tuple[str, ...] = _PLAIN[_right_side(formula)]
            self.uses: tuple[frozenset[str], ...] = (frozenset(),) * len(self.names)
            return
        parsed, inputs = _parse(formula, list(rows.columns))
        for name in self.columns:
            values = checked.covariate(rows, name)
            if values.dtype.kind not in "biufmM" or f"C({name})" in inputs:
                self._levels[name] = checked.factor(values.to_frame(), name).levels
                check_limit("trend coefficients", len(self._levels[name]), "The trend", _SIMPLER)
            if values.dtype.kind not in "biufmM" and not _is_numeric_category(values):
                self._categories[name] = self._levels[name]
        built = self._evaluate(parsed, rows)
        self._spec = built.model_spec
        self.names = tuple(self._spec.column_names)
        check_limit("trend coefficients", len(self.names), "The trend", _SIMPLER)
        self.uses = tuple(
            frozenset(name for factor in term.factors for name in inputs[factor.expr])
            for term, indices in self._spec.term_indices.items()
            for _ in indices
        )
        self._check_rank(self._finite(built, rows))

    def matrix(self, table: pd.DataFrame) -> Float[np.ndarray, "row coefficient"]:
        """The regressors at the fitted rows, or at new ones."""
        if self._spec is None:
            return np.ones((len(table), len(self.names)))
        return self._finite(self._evaluate(self._spec, table), table)

    def _input(self, table: pd.DataFrame, name: str) -> Any:
        if name in self._categories:
            values = checked.factor(table, name).values.astype("str")
        else:
            values = checked.coordinates(table, name)
        if name in self._levels:
            known = self._levels[name]
            remedy = f"The trend knows the levels {checked.listing(known, 20)}."
            checked.refuse(values, ~values.isin(known).to_numpy(), "an unknown level", remedy)
        if name in self._categories:
            return pd.Categorical(values, categories=self._categories[name])
        days = checked.as_days(values)
        is_whole_level = name in self._levels and self._levels[name].dtype.kind in "iu"
        return days.astype(np.int64) if is_whole_level else days

    def _evaluate(self, spec: Any, table: pd.DataFrame) -> Any:
        data = pd.DataFrame(
            {name: self._input(table, name) for name in self.columns}, index=range(len(table))
        )
        options = {} if self._spec else {"output": "numpy", "na_action": "ignore"}
        from formulaic.errors import DataMismatchWarning, FormulaicError

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(data, context=_ELEMENTWISE | {"pi": np.pi}, **options)
        except DataMismatchWarning:
            raise InputError(
                f"The new rows give a C(...) of the trend {self.formula!r} a level that the fitted "
                "rows lack. Remove those rows."
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            raise InputError(f"Cannot compute the trend {self.formula!r}: {error}") from error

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

    def _check_rank(self, matrix: np.ndarray) -> None:
        """The diagonal of R in X = QR is what each column adds to those before it."""
        if not self.names:
            return
        if self.names[0] == "Intercept":
            size = np.abs(matrix).max(axis=0)
            matrix = np.column_stack([matrix[:, 0], (matrix - matrix.mean(axis=0))[:, 1:]])
            matrix[:, np.abs(matrix).max(axis=0) <= 1e-12 * size] = 0
        added = np.zeros(len(self.names))
        added[: len(matrix)] = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
        redundant = added <= 1e-9 * np.linalg.norm(matrix, axis=0)
        if redundant.any():
            at = int(np.argmax(redundant))
            raise InputError(
                f"The trend's {self.names[at]!r} is constant or collinear with the columns before "
                f"it ({checked.listing(self.names[:at])}). Take it out of the trend."
            )


def _is_numeric_category(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and (
        values.cat.categories.dtype.kind in "biufmM"
    )


def _right_side(formula: str) -> str:
    if not isinstance(formula, str):
        raise InputError(f"The trend must be text such as '1 + year', not {formula!r}.")
    return formula.strip().removeprefix("~").strip()


def _reject(formula: str, reason: str) -> NoReturn:
    raise InputError(
        f"Cannot use the trend {formula!r}: {reason}. A trend may hold columns, numbers, pi, "
        f"arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}."
    )


def _parse(formula: str, available: list[str]) -> tuple[Any, dict[str, tuple[str, ...]]]:
    """The parsed formula, and the columns in each of its factors. Nothing is evaluated."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(_right_side(formula))
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        _reject(formula, str(error).partition("\n")[0].rstrip("."))
    if not isinstance(parsed, SimpleFormula):
        _reject(formula, "it must be one sum of terms, without a response or '|'")
    check_limit("trend coefficients", len(parsed), "The trend", _SIMPLER)
    inputs: dict[str, tuple[str, ...]] = {}
    for factor in (factor for term in parsed for factor in term.factors):
        method = factor.eval_method.value
        if method == "python":
            names = _expression_columns(formula, factor.expr)
            inputs[factor.expr] = tuple(n for n in names if n != "pi" or n in available)
        else:
            inputs[factor.expr] = (factor.expr,) if method == "lookup" else ()
    return parsed, inputs


def _expression_columns(formula: str, expression: str) -> list[str]:
    """The names in one Python expression, once its whole syntax tree is found to be allowed."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[key := f"_quoted_{len(quoted)}"] = match[1]
        return key

    # Plain strings only, so that formulaic and this check see the same quoted names.
    source = re.sub(r"""`([^`'"\\]*)`|'[^`'"\\]*'|"[^`'"\\]*\"""", alias, expression)
    if "\\" in source or "`" in source or "#" in re.sub(r"'[^']*'|\"[^\"]*\"", "", source):
        _reject(formula, f"the quoting in {expression!r} is not allowed")
    try:
        nodes = list(ast.walk(ast.parse(source.strip(), mode="eval")))
    except (SyntaxError, ValueError, RecursionError):
        _reject(formula, f"{expression!r} is not an expression")
    for node in nodes:
        if not isinstance(node, _SYNTAX) or (isinstance(node, ast.keyword) and node.arg is None):
            hint = " (write log(x), not np.log(x))" if isinstance(node, ast.Attribute) else ""
            _reject(formula, f"{expression!r} is not plain arithmetic{hint}")
        if isinstance(node, ast.Call):
            _check_call(formula, node)
        if isinstance(node, ast.BinOp):
            _check_operation(formula, node)
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    return [quoted.get(n.id, n.id) for n in sorted(names, key=lambda node: node.col_offset)]


def _check_call(formula: str, call: ast.Call) -> None:
    if not isinstance(call.func, ast.Name) or call.func.id not in FUNCTIONS:
        _reject(formula, f"it calls {ast.unparse(call.func)!r}")
    if any(keyword.arg and keyword.arg.startswith("_") for keyword in call.keywords):
        _reject(formula, f"{ast.unparse(call)!r} sets a private argument")
    if call.func.id in _ELEMENTWISE:
        # A further argument would be NumPy's `out`, which overwrites a column.
        if call.keywords or len(call.args) != _ELEMENTWISE[call.func.id].nin:
            _reject(formula, f"{ast.unparse(call)!r} has the wrong number of arguments")
    elif call.func.id in _BASES:
        for size in call.args[1:] + [k.value for k in call.keywords if k.arg in ("df", "degree")]:
            if not isinstance(size, ast.Constant) or not isinstance(size.value, int):
                _reject(formula, f"the size of {ast.unparse(call)!r} must be a whole number")
            check_limit("trend coefficients", size.value, "The trend", _SIMPLER)


def _check_operation(formula: str, operation: ast.BinOp) -> None:
    """Python's own integers, strings and lists grow without bound: keep them out of reach."""
    for side in (operation.left, operation.right):
        while isinstance(side, ast.Call) and side.args:
            side = side.args[0]
        is_text = isinstance(side, ast.Constant) and isinstance(side.value, str | bytes)
        if is_text or isinstance(side, ast.List):
            _reject(formula, f"{ast.unparse(operation)!r} does arithmetic on text or a list")
    if isinstance(operation.op, ast.Pow) and not _is_bounded(operation):
        _reject(formula, f"{ast.unparse(operation)!r} needs a decimal point, as in 10.0 ** (x + 1)")


def _is_bounded(power: ast.BinOp) -> bool:
    """Whether a power is surely done in floats or arrays, or is a single small one."""
    for side in (power.left, power.right):
        side = side.operand if isinstance(side, ast.UnaryOp) else side
        is_float = isinstance(side, ast.Constant) and isinstance(side.value, float)
        if is_float or isinstance(side, ast.Name) or isinstance(getattr(side, "op", 0), ast.Div):
            return True
    is_small = re.fullmatch(r"-?\d\d?", ast.unparse(power.right))
    return bool(is_small) and not any(isinstance(node, ast.Pow) for node in ast.walk(power.left))
