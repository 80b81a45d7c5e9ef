"""Reads a TOML list of fits into the options that each would have on the command line."""

import tomllib
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from fanova_jax.cli.options import MODELS
from fanova_jax.errors import InputError

_POSITIONAL = ("file", "formula")
_PATHS = ("file", "window", "grid", "patterns", "covariates", "checkpoint")
_WHOLE_BATCH = ("out", "overwrite", "quiet", "no_cache", "run", "command", "help")


class _Raising(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.")


def read_batch(path: Path) -> tuple[dict[str, Namespace], Path]:
    """Each fit's options by its name, and the folder for the results unless --out names another."""
    from fanova_jax.cli.arguments import make_parser  # which imports every command

    try:
        shared = _spelt_as_options(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from error
    out = path.parent / Path(str(shared.pop("out", path.stem))).expanduser()
    tables = {command: shared.pop(command) for command in MODELS if command in shared}
    parser, used = make_parser(_Raising), set()
    fits: dict[str, Namespace] = {}
    for command, entries in tables.items():
        if not isinstance(entries, list) or not all(isinstance(own, dict) for own in entries):
            raise InputError(f"In {path}, start each fit with [[{command}]], in double brackets.")
        for number, entry in enumerate(entries, 1):
            own = _spelt_as_options(entry)
            name = str(own.pop("name", Path(str((shared | own).get("file", ""))).stem))
            try:
                options = _parse(parser, command, shared, own, path.parent)
                if name in fits:
                    raise InputError(f"another fit is called {name!r}. Give each its own `name`.")
            except InputError as error:
                raise InputError(f"In {path}, [[{command}]] number {number}: {error}") from None
            fits[name] = options
            used |= vars(options).keys() - _WHOLE_BATCH
    if not fits:
        kinds = " or ".join(f"[[{command}]]" for command in MODELS)
        raise InputError(f"{path} lists no fit. Start each with a line {kinds}.")
    for key in shared.keys() - used:
        raise InputError(f"In {path}: {_unknown(key, used)}")
    return fits, out


def _spelt_as_options(table: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in table.items()}


def _parse(
    parser: ArgumentParser, command: str, shared: dict[str, Any], own: dict[str, Any], base: Path
) -> Namespace:
    """A shared option that this command lacks is meant for another."""
    given = {key: value for key, value in (shared | own).items() if key not in _WHOLE_BATCH}
    if command == "joint" and "formula" not in own:
        given.pop("formula", None)
    for key in _PATHS:
        if isinstance(value := given.get(key), str) and (key != "grid" or not value.isdecimal()):
            given[key] = str((base / Path(value).expanduser()).absolute())
    first = [str(given[key]) for key in _POSITIONAL if key in given]

    def words(keys: Any) -> list[str]:
        flags = (_flag(key, given[key]) for key in given if key in keys and key not in _POSITIONAL)
        return [command, *first, "--out=.", *(word for flag in flags for word in flag)]

    known = vars(parser.parse_known_args(words(given))[0]).keys() - _WHOLE_BATCH
    for key in own.keys() - known:
        raise InputError(_unknown(key, known))
    return parser.parse_args(words(known))


def _flag(key: str, value: Any) -> Iterator[str]:
    flag = f"--{key.replace('_', '-')}"
    if isinstance(value, dict):
        value = [f"{name}={_word(own)}" for name, own in value.items()]
    if isinstance(value, bool):
        yield from [flag] if value else [f"--no-{key}"] * (key in ("dayfirst", "own", "triangular"))
    elif isinstance(value, list) and key != "period":
        yield from [flag, *map(_word, value)]
    else:
        yield from (
            f"{flag}={_word(own)}" for own in (value if isinstance(value, list) else [value])
        )


def _word(value: Any) -> str:
    """Without an exponent, which would make a negative number look like an option."""
    return format(Decimal(repr(value)), "f") if isinstance(value, float) else str(value)


def _unknown(key: str, known: set[str]) -> str:
    if key in _WHOLE_BATCH:
        return f"{key!r} is for the whole batch. Give it to `fanova batch` itself."
    near = get_close_matches(key, sorted(known), n=1)
    hint = f"Did you mean {near[0]!r}?" if near else "The command's --help lists the options."
    return f"{key!r} is not an option. {hint}"
