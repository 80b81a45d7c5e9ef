"""The `fanova` command. Nothing slow is imported until the arguments have been parsed."""

import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from fanova_jax.cli import commands
from fanova_jax.cli.arguments import make_parser
from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.machine import fewer_collections

BAD_INPUT, INTERRUPTED = 2, 130
# The flags that stand for the Python arguments which a message recommends.
_FLAGS = {
    r"\b(solver|method|link|source)=[\"'](\w+)[\"']": r"--\1 \2",
    r"\bdraws=(\d+)": r"--draws \1",
    r"\bVecchia\(neighbours=(\d+)": r"--neighbours \1",
    r"\bMatern\(nu=None\)": "--nu free",
    r"\bkernel=Sphere\(\)": "--sphere",
    r"\b(?:Beta)?Binomial\(trials=": "--trials",
    r"\bIndependent\(\)": "--random",
    r"\bover=\['(\w+)', '(\w+)'\]": r"--over \1 \2",
    r"\bdates=\['(\w+)'\]": r"--dates \1",
    r"\boverwrite=True": "--overwrite",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    status = 0
    try:
        options = (parser := make_parser()).parse_args(argv)
        with _plain_warnings(), _as_whole_process() if argv is None else nullcontext():
            run = getattr(commands, str(options.command), lambda _: parser.print_help())
            status = run(options) or 0
        sys.stdout.flush()
    except InputError as error:
        print(f"fanova: error: {with_flags(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python would complain again on leaving.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"fanova: error: {where}{error.strerror or error}", file=sys.stderr)
        return BAD_INPUT
    return status


@contextmanager
def _as_whole_process() -> Iterator[None]:
    """Frozen objects are not searched for cycles once more on leaving."""
    with fewer_collections():
        yield
        gc.freeze()


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of our own warnings once, as one line. Others' keep their usual form."""
    usual, seen = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        line = " ".join(str(message).split())
        if not issubclass(category, FanovaWarning):
            usual(message, category, *where, **more)
        elif line not in seen:
            seen.add(line)
            print(f"fanova: warning: {with_flags(line)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FanovaWarning)
        warnings.showwarning = show
        yield


def with_flags(message: str) -> str:
    """The message, followed by those flags that it does not name itself."""
    found = [m.expand(flag) for form, flag in _FLAGS.items() for m in re.finditer(form, message)]
    lacking = [flag for flag in dict.fromkeys(found) if flag.split()[0] not in message]
    return f"{message} (As flags: {', '.join(lacking)}.)" if lacking else message
