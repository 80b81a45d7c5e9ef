"""Sizes in steps, so that data of a slightly different size share a compiled program."""

from typing import Any

import numpy as np


def room_for(count: int, steps: int = 4, least: int = 1) -> int:
    """The next size from a ladder that has so many `steps` to each doubling."""
    count = max(int(count), least)
    stride = max(1, (1 << (count - 1).bit_length()) // (2 * steps))
    return -(-count // stride) * stride


def room_for_sites(count: int) -> int:
    """Factors cost the cube of this, so its ladder is a fine one."""
    return min(room_for(-(-count // 4) * 4, steps=8), -(-count // 16) * 16)


def grown(array: Any, *shape: int, value: Any = 0) -> np.ndarray:
    """With its first axes lengthened to this shape. One that has it already is not copied."""
    array = np.asarray(array)
    if array.shape[: len(shape)] == shape:
        return array
    result = np.full(shape + array.shape[len(shape) :], value, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def extended(array: np.ndarray, size: int) -> np.ndarray:
    """With its last entry repeated, for arguments at which a zero would not do."""
    return array[np.minimum(np.arange(size), len(array) - 1)]
