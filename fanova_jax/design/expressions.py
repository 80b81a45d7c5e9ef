"""Reads a trend's formula, and checks that its expressions are plain arithmetic on columns."""

import ast
import keyword
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fanova_jax.design.limits import check_limit
from fanova_jax.errors import InputError

ELEMENTWISE = {
    name: getattr(np, name)
    for name in [
        *("cos", "sin", "tan", "tanh", "exp", "log", "log2", "log10", "log1p"),
        *("sqrt", "abs", "floor", "minimum", "maximum"),
    ]
}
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
    return (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in ("cr", "cc")
        and all(keyword.arg != "constraints" for keyword in node.keywords)
    )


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
