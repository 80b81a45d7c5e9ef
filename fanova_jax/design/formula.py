"""The ANOVA formula, in the notation of Wilkinson and Rogers (1973). Nothing is evaluated."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.errors import InputError, check_limit

_TOKEN = re.compile(r"`[^`]+`|\*\*|\|\||[-+*:/^()~`|]|[^-+*:/^()~`|]+")
_OPERATORS = frozenset([*"-+*:/^()~`|", "**", "||", ""])
_BARS, _MAX_DEPTH = ("|", "||"), 20
_FEWER_TERMS = "Keep the low-order interactions, as in (a + b + c)**2."


@dataclass(frozen=True)
class Formula:
    """The response's name, if there is one, the terms, "mean" first, and the random factors."""

    response: str | None
    terms: tuple[TermSpec, ...]
    random: tuple[str, ...] = ()

    @property
    def factors(self) -> tuple[str, ...]:
        """Every factor, in the order of the terms."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.factors))

    @property
    def slopes(self) -> tuple[str, ...]:
        """Every covariate inside a `slope`."""
        return tuple(dict.fromkeys(term.slope for term in self.terms if term.slope))


class _Atom(NamedTuple):
    name: str
    is_slope: bool = False


_Product = tuple[_Atom, ...]


def parse_formula(text: str) -> Formula:
    """Expand a formula such as "y ~ a * b + c / d + slope(x)" into its terms.

    A factor of a term is `outer` when the term without it is not in the model, so `a + a:b` nests
    `b` in `a`. `a:slope(x)` brings `slope(x)` with it: the levels' slopes vary about a common one.
    As in lme4, `(a | g)` is a random curve for each level of `g`, and one at each level of `a`.
    """
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ a * b', not {text!r}.")
    parser = _Parser(text)
    response = parser.response()
    products = parser.sum()
    if parser.peek() in _BARS:
        parser.fail("a random term goes in parentheses, as in (1 | subject)")
    if parser.peek():
        parser.fail(f"{parser.peek()!r} is out of place")
    grouped = {frozenset(product): group for product, group in parser.grouped}
    common = [(p[0] if p[0].is_slope else p[1],) for p in products if _is_slope_by_factor(p)]
    products = sorted(_distinct([(), *products, *common]), key=len)
    present = {frozenset(product) for product in products}
    terms, random = [], []
    for product in products:
        if group := grouped.get(frozenset(product)):
            sampled = [atom.name for atom in group if atom.name not in parser.bare]
            if not sampled:
                parser.fail(f"{group[-1].name!r} is both a fixed factor and a group after '|'")
            random += sampled
        terms.append(_term(product, present, sampled[-1] if group else None))
    return Formula(response, tuple(terms), tuple(dict.fromkeys(random)))


def write_formula(layout: Layout, terms: Iterable[TermSpec], random: Iterable[str] = ()) -> str:
    """A formula that has these terms, in which the `random` factors are random too."""
    sampled, written = {*layout.random, *random}, []
    for term in (term for term in terms if (term.factors or term.slope) and not term.smooth):
        slope = [f"slope({quoted_name(term.slope)})"] if term.slope else []
        within = [quoted_name(name) for name in term.factors if name not in sampled]
        groups = [quoted_name(name) for name in term.factors if name in sampled]
        text = ":".join([*within, *slope])
        written.append(f"({f'0 + {text}' if text else 1} | {':'.join(groups)})" if groups else text)
    return f"{layout.response} ~ {' + '.join(written) or 1}"


def quoted_name(name: str) -> str:
    """In backticks, if a formula would read it as more than one name."""
    return (
        name if _TOKEN.findall(name) == [name.strip()] and name not in ("0", "1") else f"`{name}`"
    )


def smooth_twins(terms: Iterable[TermSpec], covariate: str) -> tuple[TermSpec, ...]:
    """The second decomposition: "smooth(z)", "a:smooth(z)", ... for the mean and factor terms."""
    named = ((":".join([*t.factors, f"smooth({covariate})"]), t) for t in terms if t.slope is None)
    return tuple(TermSpec(name, t.factors, t.outer, smooth=covariate) for name, t in named)


def _is_slope_by_factor(product: _Product) -> bool:
    return len(product) == 2 and product[0].is_slope != product[1].is_slope


def _term(product: _Product, present: set[frozenset[_Atom]], sampled: str | None) -> TermSpec:
    """A `sampled` factor has independent levels within each combination of the others."""
    factors = tuple(atom.name for atom in product if not atom.is_slope)
    slopes = [atom.name for atom in product if atom.is_slope]
    parts = [*factors, *(f"slope({slope})" for slope in slopes)]
    name = ":".join(parts) or "mean"
    if len(slopes) > 1:
        raise InputError(
            f"The term {name!r} multiplies two slopes. Make their product a column of its own."
        )
    outer = tuple(f for f in factors if frozenset(product) - {_Atom(f)} not in present)
    if sampled:
        outer = tuple(factor for factor in factors if factor != sampled)
    if factors and outer == factors:
        raise InputError(
            f"The term {name!r} comes without the terms that it contains. Write "
            f"{' * '.join(parts)!r} for crossed factors, or {' / '.join(factors)!r} for nested."
        )
    return TermSpec(name, factors, outer, slopes[0] if slopes else None)


def _distinct(products: Iterable[_Product]) -> list[_Product]:
    """Each product once, as it was first written."""
    seen: dict[frozenset[_Atom], _Product] = {}
    for product in products:
        seen.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
        check_limit("terms", len(seen), "The formula, as far as it was expanded,", _FEWER_TERMS)
    return list(seen.values())


def _interact(left: list[_Product], right: list[_Product]) -> list[_Product]:
    return _distinct(a + b for a in left for b in right)


class _Parser:
    """Recursive descent. From loosest to tightest: `+ -`, then `* /`, then `:`, then `**`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _TOKEN.findall(text)
        self.depth = 0
        # Each random term with its grouping factors; and the names that stand outside any group.
        self.grouped: list[tuple[_Product, _Product]] = []
        self.bare: set[str] = set()

    def fail(self, reason: str) -> NoReturn:
        raise InputError(
            f"Cannot read the formula {self.text!r}: {reason}. A formula looks like "
            "'y ~ a * b + c / d + slope(x)', with `backticks` round a name that holds an operator."
        )

    def response(self) -> str | None:
        """Take everything up to the tilde: it is one name, whatever characters it holds."""
        if self.tokens.count("~") > 1:
            self.fail("it has more than one '~'")
        split = self.tokens.index("~") if "~" in self.tokens else -1
        name = "".join(self.tokens[: max(split, 0)]).strip()
        self.tokens = [token.strip() for token in self.tokens[split + 1 :] if token.strip()]
        return _unquoted(name) or None

    def peek(self) -> str:
        return self.tokens[0] if self.tokens else ""

    def take(self, *options: str) -> str:
        return self.tokens.pop(0) if self.peek() in options else ""

    def sum(self) -> list[_Product]:
        products = [] if self.peek() == "-" else self.crossing()
        while operator := self.take("+", "-"):
            right = self.crossing()
            if operator == "+":
                products = _distinct(products + right)
            elif () in right:
                self.fail("the mean cannot be removed")
            else:
                removed = set(map(frozenset, right))
                products = [p for p in products if frozenset(p) not in removed]
        return products

    def crossing(self) -> list[_Product]:
        products = self.interaction()
        while operator := self.take("*", "/"):
            right = self.interaction()
            if operator == "*":
                products = _distinct(products + right + _interact(products, right))
            else:
                products = _distinct(products + _interact([sum(products, ())], right))
        return products

    def interaction(self) -> list[_Product]:
        products = self.power()
        while self.take(":"):
            products = _interact(products, self.power())
        return products

    def power(self) -> list[_Product]:
        products = base = self.atom()
        if self.take("**", "^"):
            if not re.fullmatch(r"[1-9]\d?", self.peek()):
                self.fail("a power must be a small whole number, as in (a + b)**2")
            for _ in range(int(self.tokens.pop(0)) - 1):
                products = _distinct(products + _interact(products, base))
        return products

    def atom(self) -> list[_Product]:
        if self.take("("):
            self.depth += 1
            if self.depth > _MAX_DEPTH:
                self.fail("its parentheses are nested too deeply")
            products = self.random_terms() if self.has_bar() else self.sum()
            self.close()
            self.depth -= 1
            return products
        if self.take("1"):
            return [()]
        if self.take("0"):
            self.fail("the mean cannot be removed")
        name = self.name()
        if not self.take("("):
            self.bare.add(name)
            return [(_Atom(name),)]
        if name != "slope":
            self.fail(
                f"{name}(...) is not known. Every bare name is a factor, and the only function "
                "is slope(x); ordinary regression terms go in `trend`"
            )
        covariate = self.name()
        self.close()
        return [(_Atom(covariate, is_slope=True),)]

    def has_bar(self) -> bool:
        """Whether the parentheses just opened hold a '|' of their own."""
        depth = 0
        for token in self.tokens:
            depth += (token == "(") - (token == ")")
            if depth < 0 or (depth == 0 and token in _BARS):
                return depth == 0
        return False

    def random_terms(self) -> list[_Product]:
        """`(1 + a | g)`, where the 1 is implied unless `0 +` takes it out."""
        common: list[_Product] = [] if self.take("0") and self.take("+") else [()]
        varying, bare = _distinct(common + self.sum()), set(self.bare)
        self.take(*_BARS)
        groups, self.bare = self.sum(), bare
        if () in groups or any(atom.is_slope for group in groups for atom in group):
            self.fail("'|' is followed by the factors that group the units, as in (1 | subject)")
        found = [
            (tuple(dict.fromkeys(each + group)), group) for group in groups for each in varying
        ]
        self.grouped += found
        return [product for product, _ in found]

    def name(self) -> str:
        token = self.peek()
        if token in _OPERATORS:
            self.fail(f"a name is missing {f'before {token!r}' if token else 'at its end'}")
        return _unquoted(self.tokens.pop(0))

    def close(self) -> None:
        if not self.take(")"):
            self.fail("a ')' is missing")


def _unquoted(name: str) -> str:
    return name[1:-1] if re.fullmatch(r"`[^`]+`", name) else name
