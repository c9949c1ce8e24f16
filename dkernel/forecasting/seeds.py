"""Randomness that follows a meter's id."""

import hashlib

import numpy as np


def meter_rng(seed: int, meter: str) -> np.random.Generator:
    """Random numbers that depend on the seed and the id alone, whatever the batch or the worker."""
    return np.random.default_rng([seed, meter_hash(meter)])


def meter_hash(meter: str) -> int:
    """A number below 2⁶⁴ that is the same for this id in every process."""
    return int.from_bytes(hashlib.sha256(meter.encode()).digest()[:8])
