"""Reads compiled programs for the calls that can hang JAX's pool of CPU threads."""

import math
import re

_CALL = re.compile(r"(custom_call @lapack_\w+|stablehlo\.fft) ?.*: \(tensor<([\dx]+)x\D")


def calls(text):
    """The name, and the number of matrices or transforms, of each call of LAPACK or the FFT."""
    found = []
    for name, shape in _CALL.findall(text):
        sizes = [int(size) for size in shape.split("x")]
        found.append((name, math.prod(sizes[: -1 if "fft" in name else -2])))
    return found


def batched_calls(text):
    return [(name, count) for name, count in calls(text) if count > 1]
