"""The class `Forecaster`."""

import logging
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from dkernel.cluster.runner import Progress, Runner
from dkernel.errors import InputError, RunError
from dkernel.job.schema import Job
from dkernel.store.manifest import CHUNK_METERS, TILE_METERS
from dkernel.store.reader import Store
from dkernel.wording import counts
from dkernel.workflows.backtest.command import BacktestResult, backtest
from dkernel.workflows.forecast import forecast
from dkernel.workflows.forecaster import workspace as workspaces
from dkernel.workflows.forecaster.intake import Intake, inherit
from dkernel.workflows.forecaster.keys import as_json, job_tables, reading_flags
from dkernel.workflows.forecaster.messages import (
    describe_fit,
    in_python_terms,
    warn_of_new_covariates,
    warn_of_newer_load,
)
from dkernel.workflows.forecaster.plotting import plot_forecast
from dkernel.workflows.forecaster.workspace import Folder, Workspace
from dkernel.workflows.inspect import StoreSummary, inspect
from dkernel.workflows.train import train

if TYPE_CHECKING:
    from distributed import Client

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)


class Forecaster:
    """Forecast the meters in a frame, with the engine and the numbers of the command line.

    An argument of None has the default of the job file's key of that name.

    Parameters
    ----------
    kind : str, default="auto"
    horizon : str, default="1d"
    quantiles : list of float, optional
    holidays : str, optional
        A country or a region, such as "GB-ENG".
    covariates : list of str, default=all that `fit` is given as covariates
        Those named here may also be columns of the load.
    group_by, total, site_by, delay, gate_closure, seed
        As in the job file.
    timezone : str, default=that of the load's times, or else UTC
        The zone of the calendar, and of a frame's times that have none.
    read : dict, optional
        Flags of `ingest` for the "load", the "covariates" or the "meters", as in ``{"load": {"unit": "kWh"}}``.
    client : distributed.Client, default=this process
    workspace : path, default=the system's temporary folder
        Where the data is kept while the object lives. The workers of a `client` must see it.
    progress : callable, optional
        See `train`.
    **keys
        Any other key of ``[data]``, ``[forecast]`` or ``[backtest]``, or a parameter of the kind; or a whole
        table, as in ``model={"window": "28d"}``.

    Attributes
    ----------
    meters_, covariates_ : list of str
    statuses_, failures_ : dict
        As in the result of `train`.
    notes_ : list of str
        How the data of `fit` was understood.
    alerts_ : list of dict
        Those of the latest `predict`.
    """

    def __init__(
        self,
        *,
        kind: str | None = None,
        horizon: str | None = None,
        quantiles: Sequence[float] | None = None,
        holidays: str | None = None,
        covariates: Sequence[str] | None = None,
        group_by: str | Sequence[str] | None = None,
        total: bool | None = None,
        site_by: str | dict[str, str] | None = None,
        delay: str | None = None,
        gate_closure: str | None = None,
        seed: int | None = None,
        timezone: str | None = None,
        read: dict[str, dict[str, Any]] | None = None,
        client: "Client | None" = None,
        workspace: Folder | None = None,
        progress: Progress | None = None,
        **keys: Any,
    ) -> None:
        params = {name: value for name, value in locals().items() if name not in ("self", "keys")}
        self._params: dict[str, Any] = {}
        self._fitted: Workspace | None = None
        self._latest: tuple[Workspace, pd.DataFrame] | None = None
        self.set_params(**params, **keys)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments, as they were given."""
        return dict(self._params)

    def set_params(self, **params: Any) -> Self:
        """Change arguments, for the next `fit` or `backtest`. One set to None has its default again."""
        merged = self._params | params
        named = Forecaster.__init__.__annotations__
        job_tables({key: value for key, value in merged.items() if value is not None or key not in self._params})
        self._params = {key: value for key, value in merged.items() if value is not None or key in named}
        return self

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_params", ()):
            return self._params[name]
        raise AttributeError(f"Forecaster has no attribute {name!r}" + ", until it is fitted" * name.endswith("s_"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name.endswith("_"):
            super().__setattr__(name, value)
        else:
            self.set_params(**{name: value})

    def fit(self, load: Any, covariates: Any = None, meters: Any = None, *, origin: str | date | None = None) -> Self:
        """Tune and fit every meter and group, as `dkernel train` does.

        Parameters
        ----------
        load : frame, dataset or path, or a list of them
            Long, wide or ``unique_id, ds, y``: whatever `ingest` reads.
        covariates : the same, optional
            Times and a column for each covariate, perhaps with sites and issue times. They may reach into the future.
        meters : the same, optional
            Ids and a column for each attribute.
        origin : time, default=the end of the readings
            See `train`.
        """
        flags = reading_flags(self._params)
        with self._working(Workspace(self.workspace)) as work:
            job, notes = self._fill(work, self._params, load, covariates, meters)
            result = train(job, origin=_text(origin), **self._running())
            if result.problem:
                raise RunError(result.problem)
        self._adopt(work, flags, notes)
        if others := {status: count for status, count in result.statuses.items() if status != "fitted" and count}:
            logger.warning("Some meters have no model of their own (%s). See the forecast's `source`.", counts(others))
        return self

    def predict(
        self, load: Any = None, covariates: Any = None, meters: Any = None, *, origin: str | date | None = None
    ) -> pd.DataFrame:
        """Forecast over the horizon, as `dkernel forecast` does.

        Parameters
        ----------
        load, covariates, meters : optional
            Laid over those of `fit`, for this call only. The latest days are enough.
        origin : time, default=the end of the readings

        Returns
        -------
        pandas.DataFrame
            ``meter, origin, time, forecast``, any quantiles, and ``source``. Times are in UTC.
        """
        with self._working(Workspace.copy_of(self._fit().path, self.workspace)) as work:
            job = work.trained_job()
            intake = Intake(work.store, self._flags, job.data)
            intake.add(load, covariates, meters)
            if load is not None:
                warn_of_newer_load(Store(work.store), self.meters_, intake, has_origin=origin is not None)
            if covariates is not None:
                warn_of_new_covariates(Store(work.store), Store(self._fit().store))
            result = forecast(job, origin=_text(origin), **self._running())
            if result.problem:
                raise RunError(result.problem)
            table = result.read()
        self._latest = work, table.copy()
        self.alerts_: list[dict[str, Any]] = result.alerts
        return table

    def backtest(self, load: Any = None, covariates: Any = None, meters: Any = None, **keys: Any) -> BacktestResult:
        """Train on the past and forecast from many origins, as `dkernel backtest` does. Any fit stays as it is.

        Parameters
        ----------
        load, covariates, meters : default=those of `fit`, if it has been called
        **keys
            Those of ``[backtest]``: ``start``, ``every``, ``refit``, ``weather`` and ``compare``.

        Returns
        -------
        BacktestResult
            With the ``scores``, and ``read()`` for the table. Its files last as long as it does.
        """
        compare = keys.pop("compare", None)
        params = {key: value for key, value in self._params.items() if key not in keys}
        params["backtest"] = {**(params.get("backtest") or {}), **keys}
        work = Workspace.copy_of(self._fit().path, self.workspace) if load is None else Workspace(self.workspace)
        with self._working(work):
            if load is not None and self._fitted:
                inherit(Store(self._fitted.store), work.store, covariates=covariates is None, attributes=meters is None)
            job, _ = self._fill(work, params, [] if load is None else load, covariates, meters)
            result = backtest(job, compare=compare, **self._running())
        weakref.finalize(result, Workspace.close, work)
        return result

    def plot(self, meter: str | int | None = None, *, days: float = 7) -> "Figure":
        """The latest forecast of a meter or a group, by default the first meter, after so many `days` of readings."""
        if self._latest is None:
            self.predict()
        assert self._latest
        work, table = self._latest
        return plot_forecast(table, Store(work.store), self.meters_[0] if meter is None else str(meter), days)

    def inspect(self) -> StoreSummary:
        """What the data of `fit` holds, and what screening finds in it, as `dkernel inspect` shows."""
        return inspect(self._fit().store)

    def save(self, folder: Folder) -> None:
        """Write the arguments, the models and the data of `fit`, as Zarr and JSON. An earlier save is replaced."""
        fitted = self._fit()
        settings = {"params": as_json(self._params), "flags": self._flags, "notes": self.notes_}
        workspaces.save(Path(folder).expanduser().absolute(), fitted, settings)

    @classmethod
    def load(cls, folder: Folder, *, client: "Client | None" = None, workspace: Folder | None = None) -> Self:
        """The model that `save` wrote."""
        work, saved = workspaces.load(Path(folder).expanduser().absolute(), workspace)
        model = cls(**saved["params"], client=client, workspace=workspace)
        model._adopt(work, saved["flags"], saved["notes"])
        return model

    def __repr__(self) -> str:
        call = f"Forecaster({', '.join(f'{k}={v!r}' for k, v in self._params.items() if v is not None)})"
        return f"{call}\n  {self._summary}" if self._fitted else call

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def _fit(self) -> Workspace:
        if self._fitted is None:
            raise InputError("This Forecaster is not fitted yet. Call fit(load) first.")
        return self._fitted

    def _fill(self, work: Workspace, params: dict[str, Any], load: Any, *others: Any) -> tuple[Job, list[str]]:
        """Ingest the data, and return the job for it and how it was read."""
        tables = job_tables(params)
        intake = Intake(work.store, reading_flags(params), work.job(tables).data)
        intake.add(load, *others)
        if not intake.given and not work.output.exists():
            raise InputError("There is no load. Give a frame of readings.")
        tables["data"] |= intake.data_keys(all_covariates="covariates" not in tables["data"])
        if not self.client and len(Store(work.store).meters) <= TILE_METERS:
            # A small fleet is split finely to keep workers busy. Here that would only read each chunk many times.
            tables.setdefault("batch_size", CHUNK_METERS)
        return work.job(tables), intake.notes

    def _adopt(self, work: Workspace, flags: dict[str, dict[str, Any]], notes: list[str]) -> None:
        store, record = Store(work.store), work.record()
        self._fitted, self._flags, self._latest = work, flags, None
        self.meters_, self.covariates_ = store.meters, list(record.job["data"]["covariates"])
        self.statuses_, self.failures_, self.notes_ = record.statuses, record.all_failures, notes
        self.alerts_ = []
        self._summary = describe_fit(store, record)

    def _running(self) -> dict[str, Any]:
        return {"client": self.client or Runner(progress=self.progress), "progress": self.progress}

    @staticmethod
    @contextmanager
    def _working(work: Workspace) -> Iterator[Workspace]:
        """A notebook keeps the last traceback, and with it whatever a failed call had made."""
        try:
            yield work
        except BaseException as error:
            work.close()
            if type(error) in (InputError, RunError):
                raise type(error)(in_python_terms(str(error), work.store)) from None
            raise


def _text(when: str | date | None) -> str | None:
    return when.isoformat() if isinstance(when, date) else when and str(when)
