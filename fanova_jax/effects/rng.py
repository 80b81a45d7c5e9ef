"""Random numbers that are a function of what they are for, and not of the order of the asking."""

import hashlib
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float, UInt64

Keys = UInt64[np.ndarray, "..."]


def key_of(*labels: Any) -> Keys:
    """One key for these labels, the same in every process."""
    text = repr([str(label) for label in labels]).encode()
    return np.frombuffer(hashlib.blake2b(text, digest_size=8).digest(), "<u8")


def fold(keys: Keys, numbers: Any) -> Keys:
    """New keys, broadcast over whole numbers, by SplitMix64 (Steele, Lea and Flood 2014)."""
    mixed = keys + (np.asarray(numbers).astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def site_keys(sites: Float[np.ndarray, "site axis"], frame: np.ndarray) -> Keys:
    """By each site's place in the box of the sites `frame`, so that units change nothing."""
    extent = np.where(np.ptp(frame, axis=0) > 0, np.ptp(frame, axis=0), 1.0)
    places = np.round((sites - frame.min(axis=0)) / extent * 2.0**26) + 0.0
    keys = np.zeros(len(sites), np.uint64)
    for column in places.T:
        keys = fold(keys, np.ascontiguousarray(column).view(np.uint64))
    return keys


def normals(keys: Keys, draws: np.ndarray, sites: Keys) -> Float[np.ndarray, "draw field site"]:
    """A standard normal for each draw's number, each field's key and each site's key."""
    bits = fold(fold(keys[None], draws[:, None])[..., None], sites)
    return scipy.special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)
