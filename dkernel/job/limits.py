"""The largest value of each key that sets how much work or memory a model takes. The kinds check the lowest."""

from collections.abc import Iterator, Mapping
from typing import Any

from dkernel.errors import InputError
from dkernel.tuning.spaces import is_number

MOST = {
    "n_landmarks": 20_000,
    "n_support": 20_000,
    "n_candidates": 100_000,
    "max_samples": 100_000,
    "validation": 100_000,
    "lags": 2_016,
    "n_folds": 1_000,
    "population": 1_000,
    "generations": 1_000,
    "max_rows": 10**9,
    "pool_rows": 10**9,
    "steps": 2_016,
    "hidden_size": 4_096,
    "num_layers": 32,
    "epochs": 100_000,
}
MOST_POINTS = 100_000
"""Of one search."""

_LONGEST_LIST = 1_000


def check_limits(keys: Mapping[str, Any], section: str) -> None:
    """Refuse the keys of a model, or the values to try for them, if they could not finish."""
    for key, value in keys.items():
        name, most = f"{section}.{key}", MOST.get(key.rpartition(".")[2])
        if isinstance(value, list | tuple) and len(value) > _LONGEST_LIST:
            raise InputError(f"{name} can list at most {_LONGEST_LIST:,} values, got {len(value):,}.")
        if most and (largest := max(_numbers(value), default=0)) > most:
            raise InputError(f"{name} can be at most {most:,}, got {largest:,}. So large a value could not finish.")
        if key == "base" and isinstance(value, Mapping):
            check_limits(value, name)
    population, generations = (max(_numbers(keys.get(key)), default=1) for key in ("population", "generations"))
    if (count := population * generations) > MOST_POINTS:
        raise InputError(
            f"{section}.population times {section}.generations can be at most {MOST_POINTS:,}, got {count:,.0f}."
        )


def _numbers(value: Any) -> Iterator[float]:
    """A number, those of a list, or the top of a range. A number in quotes is read as one too."""
    for item in (
        value if isinstance(value, list | tuple) else [value.get("high") if isinstance(value, Mapping) else value]
    ):
        if isinstance(item, str) and item.strip().isdecimal():
            item = int(item)
        if isinstance(item, int) or (isinstance(item, float) and is_number(item)):
            yield item
