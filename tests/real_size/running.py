"""Runs the command line in a new process, with no variable of JAX's set and no cache."""

import os
import shlex
import subprocess
import sys

# Seconds. The slowest design needs under a third of this beside another, so only a hang gets here.
LIMIT = 900


def fanova(command, folder, out, **variables):
    """The finished process of `fanova command --out out`, run in `folder`."""
    arguments = ["-m", "fanova_jax", *shlex.split(command), "--out", str(out)]
    return python(arguments, folder, **variables)


def python(arguments, folder, **variables):
    plain = {n: v for n, v in os.environ.items() if not n.startswith(("XLA_", "JAX_", "PJRT_"))}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=plain | {"FANOVA_CACHE": "off"} | variables,
        capture_output=True,
        text=True,
        timeout=LIMIT,
    )
    assert done.returncode == 0, done.stderr
    return done
