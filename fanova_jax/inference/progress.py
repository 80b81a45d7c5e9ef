"""Shows progress on standard error: a bar on a terminal or in a notebook, else a line at times."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

SECONDS_BETWEEN_LINES = 20


@contextlib.contextmanager
def progress_bar(label: str, total: int | None, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that adds to the work done."""
    if shown and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True, force_jupyter=False, force_terminal=True)
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda steps: bar.advance(task, steps)
        return
    done, last = 0, time.monotonic()

    def advance(steps: int) -> None:
        nonlocal done, last
        done += steps
        if shown and time.monotonic() - last > SECONDS_BETWEEN_LINES:
            print(f"{label}: {done}" + (f" of {total}" if total else ""), file=sys.stderr)
            last = time.monotonic()

    yield advance
