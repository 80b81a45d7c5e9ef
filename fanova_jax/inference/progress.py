"""What a fit says on standard error while it runs."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from fanova_jax.inference.options import Forecast

SECONDS_BETWEEN_LINES = 20
# A fit is long if it has so many seconds left, at the pace of a few.
LONG_SECONDS, PACING_SECONDS = 60, 2


class LongFitNotice:
    """Says once, as soon as the pace shows it, how long a long fit will take and why."""

    def __init__(self, forecast: Forecast | None) -> None:
        self.forecast, self.seconds, self.steps = forecast, 0.0, 0

    @contextlib.contextmanager
    def timing(self, done: int, steps: int) -> Iterator[None]:
        """Of so many steps, after those `done`. The first may compile, and do not count."""
        started = time.monotonic()
        yield
        if self.forecast is None or not done:
            return
        self.seconds, self.steps = self.seconds + time.monotonic() - started, self.steps + steps
        if self.seconds < PACING_SECONDS:
            return
        pace, self.seconds, self.steps = self.seconds / self.steps, 0.0, 0
        if (left := pace * (self.forecast.steps - done - steps)) > LONG_SECONDS:
            line = f"This fit needs {_duration(left)} more, or longer: a step takes {pace:.2g} s."
            print(line, self.forecast.reason, file=sys.stderr)
            self.forecast = None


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
