"""Moret's toy model: a load whose dependence on price and temperature is known."""

import numpy as np

from dkernel.models.validation import RandomState, check_positive, check_rng


def make_toy_load(
    n_rows: int = 5000, *, noise: float = 0.0885, random_state: RandomState = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Generated rows of price and temperature, and the load that they cause.

    The load falls with the price as an arc tangent. It rises as a hyperbola in the cold and as a
    slow parabola in the heat. Moret gives these shapes and the noise, but no coefficients: those
    are ours, and make the noiseless load's standard deviation about 1.

    Parameters
    ----------
    n_rows : int, default=5000
    noise : float, default=0.0885
        The standard deviation of the white noise on the load: the least RMSE that a model can have.
    random_state : int, RandomState, Generator or None, default=0
        The same value gives the same inputs at any `noise`.

    Returns
    -------
    X : ndarray of shape (n_rows, 2)
        Price and temperature: independent and uniform, with mean 0 and variance 1.
    y : ndarray of shape (n_rows,)
    """
    rng = check_rng(random_state)
    price, temperature = rng.uniform(-np.sqrt(3), np.sqrt(3), (2, n_rows))
    load = -0.7 * np.arctan(2 * price) + 2.5 / (temperature + 2.5) + 0.12 * np.maximum(temperature, 0) ** 2
    errors = rng.normal(0, check_positive(noise, "noise", or_zero=True), n_rows)
    return np.column_stack([price, temperature]), load + errors
