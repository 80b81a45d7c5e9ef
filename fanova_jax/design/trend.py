"""The trend: a formula of ordinary coefficients, checked to be plain arithmetic on columns."""

import ast
import keyword
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

from fanova_jax.design import columns as checked
from fanova_jax.errors import InputError, check_limit
from fanova_jax.labels import ABSENT, find_levels

_PLAIN = {"1": ("Intercept",), "0": ()}
_UFUNCS = "cos sin tan tanh exp log log2 log10 log1p sqrt abs floor minimum maximum"
ELEMENTWISE = {name: getattr(np, name) for name in _UFUNCS.split()}
_BASES = ("poly", "bs", "cr", "cc")
FUNCTIONS = (*ELEMENTWISE, "I", "C", "center", "scale", *_BASES)
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.UnaryOp, ast.UAdd, ast.USub),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
SIMPLER = "Use fewer terms or a smaller basis."
# Plain strings only, so that formulaic and the check see the same quoted names.
_TOKEN = re.compile(r"""`[^`]*`|'[^`'"\\]*'|"[^`'"\\]*"|\w+\s*\(|\w+|[(){}]""")
_ALIAS = re.compile(r"\b_quoted_\d+_\b")


@dataclass(frozen=True)
class Expression:
    """One factor of a trend's term: a column, a number, or arithmetic on columns.

    Attributes:
        text: as the coefficients' names have it.
        method: formulaic's name for the kind: "lookup", "literal" or "python".
        source: the text with an alias for each name that Python could not read.
        names: the name behind each alias.
    """

    text: str
    method: str
    source: str
    names: dict[str, str]

    @property
    def columns(self) -> list[str]:
        """The columns that it reads, in order."""
        if self.method != "python":
            return [self.text] if self.method == "lookup" else []
        return [self.names[node.id] for node in self._column_nodes(self._tree())]

    @property
    def factor_column(self) -> str | None:
        """The column k, if the expression is C(k)."""
        return self.columns[0] if re.fullmatch(r"C\(\w+\)", self.source) and self.columns else None

    @property
    def has_free_spline(self) -> bool:
        """Whether it calls a cubic spline whose columns sum to one."""
        return self.method == "python" and any(map(_is_free_spline, ast.walk(self._tree())))

    def rewritten(self, rename: Callable[[str], str], centred: bool) -> str:
        """The source with each use of a column renamed, and its splines `centred` if asked."""
        if self.method != "python":
            return rename(self.text) if self.method == "lookup" else self.text
        tree = self._tree()
        for node in self._column_nodes(tree):
            node.id = rename(self.names[node.id])
        for call in ast.walk(tree):
            if centred and isinstance(call, ast.Call) and _is_free_spline(call):
                call.keywords.append(ast.keyword("constraints", ast.Constant("center")))
        return ast.unparse(tree)

    def _tree(self) -> ast.Expression:
        return ast.parse(self.source, mode="eval")

    def _column_nodes(self, tree: ast.AST) -> list[ast.Name]:
        return [node for node in _variables(tree) if node.id in self.names]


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
    return values.dtype == "category" and values.cat.categories.dtype.kind in "biufmM"


def _right_side(formula: str) -> str:
    if not isinstance(formula, str):
        raise InputError(f"The trend must be text such as '1 + year', not {formula!r}.")
    return formula.strip().removeprefix("~").strip()


def parse_trend(formula: str, available: Collection[str]) -> list[list[Expression]]:
    """The factors of each term of a trend's right side. Nothing is evaluated."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    source, quoted = _with_aliases(formula, available)
    try:
        parsed = Formula(source)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        _reject(formula, _restored(str(error), quoted).partition("\n")[0].rstrip("."))
    if not isinstance(parsed, SimpleFormula):
        _reject(formula, "it must be one sum of terms, without a response or '|'")
    check_limit("trend coefficients", len(parsed), "The trend", SIMPLER)

    def expression(factor: Any) -> Expression:
        method, source = factor.eval_method.value, factor.expr
        if method != "python":
            return Expression(source, method, source, {})
        text = _restored(source, quoted)
        found = (node.id for node in _variables(_checked_tree(formula, source, text)))
        names = {n: quoted.get(n, n).strip("`") for n in found if n != "pi" or n in available}
        return Expression(text, method, source.strip(), names)

    return [[expression(factor) for factor in term.factors] for term in parsed]


def _with_aliases(formula: str, available: Collection[str]) -> tuple[str, dict[str, str]]:
    """Within Python's expressions, an alias for each backticked name and each keyword column.

    formulaic's own quoting garbles a name that is a keyword, or is part of a function's name.
    """
    aliases: dict[str, str] = {}
    in_python = [False]

    def replace(match: re.Match[str]) -> str:
        token = match[0]
        if token.endswith(("(", "{")):
            in_python.append(in_python[-1] or token != "(")
        elif token in ")}" and len(in_python) > 1:
            in_python.pop()
        elif in_python[-1] and (token[0] == "`" or keyword.iskeyword(token) and token in available):
            return f" {aliases.setdefault(token, f'_quoted_{len(aliases)}_')} "
        return token

    return _TOKEN.sub(replace, formula), {alias: token for token, alias in aliases.items()}


def _restored(text: str, quoted: dict[str, str]) -> str:
    return _ALIAS.sub(lambda match: quoted.get(match[0], match[0]), text)


def _variables(tree: ast.AST) -> list[ast.Name]:
    """The names that are not called, from left to right."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    return sorted(names, key=lambda node: node.col_offset)


def _is_free_spline(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call) or getattr(node.func, "id", None) not in ("cr", "cc"):
        return False
    return all(keyword.arg != "constraints" for keyword in node.keywords)


def _reject(formula: str, reason: str) -> NoReturn:
    raise InputError(
        f"Cannot use the trend {formula!r}: {reason}. A trend may hold columns, numbers, pi, "
        f"arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}."
    )


def _checked_tree(formula: str, source: str, text: str) -> ast.Expression:
    """One Python expression's syntax tree, once all of it is found to be allowed."""
    if "\\" in source or "`" in source or "#" in re.sub(r"'[^']*'|\"[^\"]*\"", "", source):
        _reject(formula, f"the quoting in {text!r} is not allowed")
    try:
        tree = ast.parse(source.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        _reject(formula, f"{text!r} is not an expression")
    for node in ast.walk(tree):
        if not isinstance(node, _SYNTAX) or (isinstance(node, ast.keyword) and node.arg is None):
            hint = " (write log(x), not np.log(x))" if isinstance(node, ast.Attribute) else ""
            _reject(formula, f"{text!r} is not plain arithmetic{hint}")
        if isinstance(node, ast.Call):
            _check_call(formula, node)
        if isinstance(node, ast.BinOp):
            _check_operation(formula, node)
    return tree


def _check_call(formula: str, call: ast.Call) -> None:
    if not isinstance(call.func, ast.Name) or call.func.id not in FUNCTIONS:
        _reject(formula, f"it calls {ast.unparse(call.func)!r}")
    if any(keyword.arg and keyword.arg.startswith("_") for keyword in call.keywords):
        _reject(formula, f"{ast.unparse(call)!r} sets a private argument")
    if call.func.id in ELEMENTWISE:
        # A further argument would be NumPy's `out`, which overwrites a column.
        if call.keywords or len(call.args) != ELEMENTWISE[call.func.id].nin:
            _reject(formula, f"{ast.unparse(call)!r} has the wrong number of arguments")
    elif call.func.id in _BASES:
        for size in call.args[1:] + [k.value for k in call.keywords if k.arg in ("df", "degree")]:
            if not isinstance(size, ast.Constant) or not isinstance(size.value, int):
                _reject(formula, f"the size of {ast.unparse(call)!r} must be a whole number")
            check_limit("trend coefficients", size.value, "The trend", SIMPLER)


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
