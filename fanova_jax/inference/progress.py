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
    # The pace is measured from the end of the first step, which may include compiling.
    paced_from = 0, last

    def advance(steps: int) -> None:
        nonlocal done, last, paced_from
        now, first = time.monotonic(), done == 0
        done += steps
        if shown and now - last > SECONDS_BETWEEN_LINES:
            line = f"{label}: {done}" + (f" of {total}" if total else "")
            if total and not first and paced_from[0] < done < total:
                pace = (now - paced_from[1]) / (done - paced_from[0])
                line += f", about {_duration(pace * (total - done))} left"
            print(line, file=sys.stderr)
            last = now
        if first:
            paced_from = done, now

    yield advance


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
