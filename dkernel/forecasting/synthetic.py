"""A generated fleet, for the demo and for tests. It says nothing about accuracy on real meters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dkernel.forecasting.kinds.base import Rng

_TARIFFS = ("standard", "heat pump", "solar", "business")


@dataclass(frozen=True)
class GeneratedFleet:
    """Wide half-hourly loads in kWh, hourly weather that runs a week longer, and meter attributes."""

    loads: pd.DataFrame
    weather: pd.DataFrame
    meters: pd.DataFrame


def generate_fleet(
    n_meters: int, start: str, end: str, timezone: str = "Europe/London", seed: int = 0
) -> GeneratedFleet:
    """Homes, heat pumps, solar roofs and businesses, from local midnight `start` up to `end`."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(start, pd.Timestamp(end) + pd.Timedelta(days=7), freq="30min", tz=timezone, name="time")
    hour, season = (
        times.hour.to_numpy() + times.minute.to_numpy() / 60,
        2 * np.pi * times.day_of_year.to_numpy() / 365,
    )
    weekend = times.day_of_week.to_numpy() >= 5
    temperature = 11 - 7 * np.cos(season - 0.3) - 3 * np.cos((hour - 3) * np.pi / 12) + 3 * _drift(rng, len(times), 96)
    clear_sky = np.maximum(-np.cos(hour * np.pi / 12) - 0.35 * np.cos(season), 0)
    sunshine = clear_sky * np.clip(0.6 + 0.3 * _drift(rng, len(times), 24), 0.05, 1)

    def peak(at: float | np.ndarray, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((hour - at) / width) ** 2)

    tariffs, loads = np.resize(_TARIFFS, n_meters), {}
    for number, tariff in enumerate(tariffs, start=1):
        if tariff == "business":
            load = 0.4 + 1.5 * ~weekend * np.minimum(2 * peak(rng.normal(13, 0.5), 3), 1)
            load = load * (1 + 0.04 * np.maximum(temperature - 16, 0))
        else:
            load = 0.1 + 0.2 * peak(rng.normal(7, 0.6) + 2 * weekend, 1) + 0.4 * peak(rng.normal(19, 1), 2)
        if tariff == "heat pump":
            load = load + rng.uniform(0.03, 0.07) * np.maximum(15 - temperature, 0)
        noise = 0.1 * _drift(rng, len(times), 48) + rng.normal(0, 0.08 if tariff == "business" else 0.2, len(times))
        load = load * np.exp(noise) - (tariff == "solar") * rng.uniform(0.5, 1.2) * sunshine
        loads[f"{number:04d}"] = (load * rng.uniform(0.6, 1.6)).round(3)
    weather = pd.DataFrame({"temperature": temperature.round(1), "sunshine": sunshine.round(2)}, times)
    return GeneratedFleet(
        pd.DataFrame(loads, times)[times < pd.Timestamp(end, tz=timezone)],
        weather.iloc[::2],
        pd.DataFrame({"tariff": tariffs}, pd.Index(list(loads), name="meter")),
    )


def _drift(rng: Rng, size: int, memory: int) -> np.ndarray:
    """Noise of unit variance that stays correlated for about `memory` steps."""
    response = np.exp(-np.arange(5 * memory) / memory)
    return np.convolve(rng.normal(size=size + len(response) - 1), response / np.linalg.norm(response), "valid")
