"""Working through large arrays a piece at a time."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

# 8 MB of doubles: temporaries stay small beside effects that may take gigabytes.
CHUNK_ENTRIES = 2**20


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices that cover `count` items of `width` numbers each, in pieces of bounded size."""
    step = max(1, CHUNK_ENTRIES // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def spread(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    """At most `most` evenly spread positions among `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def flat(values: Float[np.ndarray, "chain draw *rest"]) -> Float[np.ndarray, "sample entry"]:
    """The chains end to end and the other axes as one: a view, if `values` is contiguous."""
    return values.reshape(values.shape[0] * values.shape[1], -1)
