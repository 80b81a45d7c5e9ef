"""How reading a CSV and laying it out scale: a simulated growth screen, and ten times as much.

Run `python benchmarks/reading.py`. Each size is measured in a new process, by processor time and
by the growth of its peak resident memory, after a tiny file has paid for the imports.
"""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from fanova_jax.design.layout import build_layout

REPLICATES = 4  # 720 curves of 97 times, the size of Tonner et al.'s (2020) Pseudomonas screen


def write_screen(path: Path, replicates: int) -> int:
    """Write simulated curves for acid / batch x pH x dose, and return the number of rows."""
    levels = {
        "acid": ["benzoate", "citrate", "malate"],
        "batch": [1, 2, 3],
        "ph": [5.0, 5.5, 6.0, 6.5, 7.0],
        "dose": [0, 5, 10, 20],
        "rep": range(replicates),
        "hours": np.arange(97) / 4,
    }
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    noise = np.random.default_rng(0).normal(0, 0.05, len(table))
    table["od"] = (1 / (1 + np.exp(4 - table["hours"] / 2)) + noise).round(4)
    table.to_csv(path, index=False)
    return len(table)


def set_up(path: Path) -> None:
    build_layout("od ~ acid / batch + ph * dose", path, over="hours", unit="rep")


def measure(path: Path, tiny: Path) -> tuple[float, float]:
    """Processor seconds (the least of three runs), and megabytes at the first run's peak."""
    set_up(tiny)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    set_up(path)
    done.set()
    watcher.join()
    seconds = []
    for _ in range(3):
        start = time.process_time()
        set_up(path)
        seconds.append(time.process_time() - start)
    return min(seconds), (max(sizes) - sizes[0]) / 1e6


def main() -> None:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        tiny, path = Path(folder, "tiny.csv"), Path(folder, "screen.csv")
        write_screen(tiny, 1)
        table = pd.read_csv(tiny)
        table[table["hours"] < 0.5].to_csv(tiny, index=False)
        for scale in (1, 10):
            rows = write_screen(path, scale * REPLICATES)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, megabytes = pool.submit(measure, path, tiny).result()
            results.append((seconds, megabytes))
            print(f"{rows:>9,} rows  {seconds:6.2f} s  {megabytes:6.0f} MB")
    time_ratio, memory_ratio = np.divide(results[1], results[0])
    print(f"Ten times the rows: {time_ratio:.1f} times the time, {memory_ratio:.1f} the memory.")


if __name__ == "__main__":
    main()
