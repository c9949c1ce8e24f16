"""The job file."""

from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr

from dkernel.errors import InputError
from dkernel.forecasting.kinds import KINDS, comparison_methods, kind_class
from dkernel.forecasting.kinds.base import Kind
from dkernel.job.analysis import Profiles, Response
from dkernel.job.data import Data
from dkernel.job.fields import Section
from dkernel.job.forecast import Backtest, Forecast
from dkernel.job.limits import check_limits
from dkernel.job.nightly import Nightly
from dkernel.job.parsing import build, read_toml
from dkernel.job.tune import Tune


class Job(Section):
    """A checked job file. Its keys are its attributes, as in ``job.forecast.horizon``."""

    store: Path
    output: Path
    seed: int = Field(default=0, ge=0)
    batch_size: Literal[1, 2, 4, 8, 16, 32, 64, 128, 256] | None = None
    data: Data = Data()
    model: dict[str, Any] = Field(default_factory=dict)
    forecast: Forecast = Forecast()
    backtest: Backtest = Backtest()
    nightly: Nightly = Nightly()
    tune: Tune = Tune()
    response: Response = Response()
    profiles: Profiles = Profiles()
    _kind: Kind | None = PrivateAttr(None)

    @property
    def kind_name(self) -> str:
        """The name of the model's kind."""
        return str(self.model.get("kind", "auto"))

    @property
    def kind(self) -> Kind:
        """The model's kind, with its parameters."""
        if self._kind is not None:
            return self._kind
        parameters = {key: value for key, value in self.model.items() if key != "kind"}
        return build(kind_class(self.kind_name), parameters, "model")

    @property
    def settings(self) -> dict[str, Any]:
        """``[model]`` with every default filled in, so that a later change of default leaves saved models alone."""
        return self.model if self._kind is not None else {"kind": self.kind_name} | asdict(self.kind)

    def with_keys(self, table: str, **keys: Any) -> Self:
        """A copy with some keys of one table changed."""
        return self.model_copy(update={table: getattr(self, table).model_copy(update=keys)})


JobLike = Job | Mapping[str, Any] | str | PathLike[str]


def load_job(job: JobLike) -> Job:
    """Read and check a job file. Its relative paths count from its own folder.

    A dict stands for the content of a job file in the working directory.
    """
    if isinstance(job, Job):
        return job
    path = Path("job") if isinstance(job, Mapping) else Path(job)
    values = dict(job) if isinstance(job, Mapping) else read_toml(path, "job file")
    try:
        loaded = _anchored(build(Job, values), path.parent)
        _check_work(loaded)
        # The backtest checks a comparison method, and loads its libraries.
        if loaded.kind_name in KINDS or loaded.kind_name not in comparison_methods():
            _ = loaded.kind
        if loaded.output.is_relative_to(loaded.store) or loaded.output.is_file():
            raise InputError(f"output must be a folder outside the store, got {values['output']!r}.")
    except InputError as error:
        raise InputError(str(error) if isinstance(job, Mapping) else f"{path}: {error}") from None
    return loaded


def with_kind(job: Job, name: str, kind: Kind) -> Job:
    """`job` with a model that no ``[model]`` table could describe."""
    changed = job.model_copy(update={"model": {"kind": name}})
    changed._kind = kind
    return changed


def _check_work(job: Job) -> None:
    check_limits(job.model, "model")
    check_limits(job.tune.model_dump(include={"population", "generations"}), "tune")
    check_limits(job.tune.space, "tune.space")
    for entry in job.backtest.compare:
        check_limits(entry if isinstance(entry, dict) else {}, "backtest.compare")


def _anchored(value: Any, folder: Path) -> Any:
    """`value` with every path in it, at any depth, counted from `folder`."""
    if isinstance(value, Section):
        return value.model_copy(update={key: _anchored(item, folder) for key, item in value})
    if isinstance(value, tuple):
        return tuple(_anchored(item, folder) for item in value)
    return (folder / value.expanduser()).resolve() if isinstance(value, Path) else value
