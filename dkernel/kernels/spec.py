"""Kernels as plain data, for job files and saved models."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from dkernel.errors import suggest
from dkernel.kernels.base import Kernel


def to_spec(kernel: Kernel) -> dict[str, Any]:
    """A JSON-ready description, such as ``{"name": "RBF", "lengthscale": 2.0}``."""
    return {"name": type(kernel).__name__} | {
        key: to_spec(value) if isinstance(value, Kernel) else np.asarray(value).tolist()
        for key, value in kernel.get_params(deep=False).items()
    }


def from_spec(spec: str | Mapping[str, Any]) -> Kernel:
    """The kernel that a name or a description stands for. Names ignore case and underscores."""
    params = {"name": spec} if isinstance(spec, str) else dict(spec)
    name = str(params.pop("name", ""))
    kernel = _named(name)
    parts = {key: from_spec(value) for key, value in params.items() if isinstance(value, Mapping)}
    try:
        return kernel(**params | parts)
    except TypeError:
        takes = sorted(name for name in kernel.__dataclass_fields__ if not name.startswith("_"))
        raise ValueError(f"The kernel {name!r} takes {takes}, got {sorted(params)}.") from None


@cache
def _named(name: str) -> type[Kernel]:
    classes = {cls.__name__: cls for cls in _subclasses(Kernel) if not cls.__name__.startswith("_")}
    matches = [cls for known, cls in classes.items() if known.lower() == name.replace("_", "").lower()]
    if not matches:
        raise ValueError(f"There is no kernel named {name!r}. {suggest(name, classes)}")
    return matches[0]


def _subclasses(cls: Any) -> Iterator[type[Kernel]]:
    for child in cls.__subclasses__():
        yield child
        yield from _subclasses(child)
