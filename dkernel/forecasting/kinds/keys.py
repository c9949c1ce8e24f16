"""The values of a kind's keys, and the checks that kinds share."""

from typing import Any

import numpy as np

from dkernel.forecasting.kinds.base import Kind
from dkernel.kernels import Kernel
from dkernel.kernels.spec import from_spec

Values = float | tuple[float, ...]
"""One value, or a list of them to search."""


def listed(values: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(values) if isinstance(values, tuple | list) else [values]


def check_above(kind: Kind, **floors: float) -> None:
    """Raise unless each of these fields is None, or one or more finite numbers above its floor."""
    for name, floor in floors.items():
        given = getattr(kind, name)
        values = np.asarray(listed(given))
        is_numeric = values.size and values.dtype.kind in "iuf"
        if given is not None and not (is_numeric and (np.isfinite(values) & (values > floor)).all()):
            raise ValueError(f"{name} must be above {floor}, got {given!r}.")


def checked_kernel(spec: str | dict[str, Any]) -> Kernel:
    """The kernel of a job, once it has been seen to work."""
    kernel = from_spec(spec)
    try:
        kernel(np.ones((1, 1)))
    except TypeError:
        raise ValueError(f"The parameters of a kernel must be numbers, got {spec!r}.") from None
    return kernel
