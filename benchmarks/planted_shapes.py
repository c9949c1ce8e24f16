"""Meters with known daily shapes, hidden under unrelated sizes and heating loads."""

import numpy as np
import pandas as pd

_PEAKS = ((7.0, 19.0), (13.0,), (20.5,), (2.0, 16.0))


def planted_shapes(n_meters: int, temperature: pd.Series, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """Loads at the times of `temperature`, and the number of each one's shape.

    Each meter heats for its own eight hours of the day, from its own threshold and at its own strength.
    """
    rng, index = np.random.default_rng(seed), temperature.index
    hour, truth, loads = (index.hour + index.minute / 60).to_numpy(), np.arange(n_meters) % len(_PEAKS), {}
    for number, shape in enumerate(truth):
        peaks = sum(np.exp(8 * (np.cos((hour - at - rng.normal(0, 0.3)) * np.pi / 12) - 1)) for at in _PEAKS[shape])
        timer = 0.3 + ((hour - rng.uniform(0, 24)) % 24 < 8)
        heating = rng.uniform(0, 0.6) * timer * np.maximum(rng.uniform(14, 18) - temperature.to_numpy(), 0)
        noise = rng.lognormal(0, 0.3, len(index))
        loads[f"m{number:04d}"] = rng.lognormal(0, 1) * (0.3 + peaks + heating) * noise
    return pd.DataFrame(loads, index), truth
