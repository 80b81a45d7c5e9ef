"""Runs notebooks from top to bottom, each in an empty folder: python notebooks/check.py [NAME…]"""

import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def main(names: list[str]) -> None:
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if names and not any(name in path.name for name in names):
            continue
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            notebook = nbformat.read(path, as_version=4)
            NotebookClient(
                notebook, timeout=None, resources={"metadata": {"path": folder}}
            ).execute()
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        doubts = sum("FanovaWarning" in output.get("text", "") for output in outputs)
        print(f"{path.name}: ran in {time.perf_counter() - started:.0f} s, with {doubts} warnings")


if __name__ == "__main__":
    main(sys.argv[1:])
