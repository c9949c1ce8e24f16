"""The bundles of a version that hold meters' and groups' models."""

from pathlib import Path
from typing import Any

from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.meter import MeterModel
from dkernel.store.bundle import read_bundle, write_bundle


def write_models(path: Path, names: list[str], models: list[MeterModel], **extra: Any) -> None:
    """Store models under their ids, with `extra` beside them."""
    write_bundle(path, {"models": [[name, vars(model)] for name, model in zip(names, models, strict=True)], **extra})


def read_models(path: Path) -> tuple[dict[str, MeterModel], dict[str, State]]:
    """The models in one bundle of a version, by id, and the shared states that they name."""
    return unpack_models(read_bundle(path), path.parent)


def unpack_models(content: dict[str, Any], folder: Path) -> tuple[dict[str, MeterModel], dict[str, State]]:
    """As `read_models`, for a bundle of the version `folder` that has been read already."""
    models = {name: MeterModel(**fields) for name, fields in content["models"]}
    return models, read_shared(folder, *{model.shared for model in models.values()})


def read_shared(folder: Path, *names: str | None) -> dict[str, State]:
    """These shared states of the version `folder`."""
    return {name: read_bundle(folder / name) for name in names if name}
