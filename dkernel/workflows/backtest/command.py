"""`dkernel backtest`: forecast from many past origins, and score the result beside the baselines."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Progress
from dkernel.engine.connect import ClusterFile, running
from dkernel.engine.fleet import Fleet
from dkernel.engine.runs import resumable, spare_disk
from dkernel.engine.tables import copy_table, read_table, table_path, write_tables
from dkernel.errors import InputError, suggest
from dkernel.forecasting.evaluation.scores import compare_tables
from dkernel.forecasting.kinds import KINDS
from dkernel.job.schema import JobLike, load_job
from dkernel.store.files.atomic import discard, write_json
from dkernel.workflows.backtest.replay import COMPARED, RANKING, Replay

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class BacktestResult:
    """A written backtest.

    Attributes
    ----------
    path : Path
    origins : pandas.DatetimeIndex
    scores : pandas.DataFrame
        A row for each meter and group, indexed by name: ``level`` ("meter" or "group"), the count
        of ``readings`` scored, ``mae``, ``rmse``, ``mase``, ``mape``, ``rmsse``, ``rmspe``, and
        ``skill_persistence``, ``skill_last_week`` and ``skill_week_mean``. With quantiles, also
        ``pinball``, ``crps`` and ``pit_distance``, and for each central interval among them such
        columns as ``coverage_80`` and ``winkler_80``. Last, the ``fallback_share`` of the forecast
        that no model made, and the count of readings that were ``screened`` out and not scored.
        With ``weather = "both"``, also ``rmse_observed`` and ``weather_cost``, the share by which ``rmse`` exceeds it.
    sources : dict
        For each source, the count of meters that have a row from it.
    ranking : pandas.DataFrame or None
        From a comparison: a row for each model, indexed by name, best first. Ratios and tests are
        against the job's own model, over the meters. The columns are ``rank``, ``rmse_ratio``,
        ``mase``, ``mape``, ``p_value``, ``better``, ``worse``, ``cpu_seconds``, ``fell_back`` and
        ``error``; with quantiles also ``pinball_ratio``, ``pinball``, ``pinball_p_value``,
        ``pinball_better`` and ``pinball_worse``. A model that left too much to the fallbacks has
        neither rank nor accuracy.
    issued : dict
        For each covariate, the share of the steps that had a forecast of it as issued, and not its observation.
    """

    path: Path
    origins: pd.DatetimeIndex
    scores: pd.DataFrame
    sources: dict[str, int]
    ranking: pd.DataFrame | None = None
    _paths: Mapping[str, Path] = field(default_factory=dict, repr=False)
    issued: dict[str, float] = field(default_factory=dict)

    def read(self, model: str | None = None) -> pd.DataFrame:
        """The table ``meter, origin, time, forecast``, any quantiles, ``source, actual``.

        Parameters
        ----------
        model : str, default=the job's own
            A name in `ranking`.
        """
        if model is not None and model not in self._paths:
            raise InputError(f"No model {model!r} was compared. {suggest(model, self._paths)}")
        return read_table(self.path if model is None else self._paths[model])

    def compare(self, other: "BacktestResult | str | PathLike[str]", loss: str = "squared") -> pd.DataFrame:
        """Diebold-Mariano tests of this backtest against another, on the rows that both have.

        Parameters
        ----------
        other : BacktestResult or path
        loss : {"squared", "absolute", "pinball"}, default="squared"

        Returns
        -------
        pandas.DataFrame
            For each meter and group: the mean ``loss`` and ``other_loss``, the ``statistic``, which
            is negative where this backtest is better, and its two-sided ``p_value``.
        """
        theirs = other.read() if isinstance(other, BacktestResult) else read_backtest(other)
        return compare_tables(self.read(), theirs, loss)


def read_backtest(path: str | PathLike[str]) -> pd.DataFrame:
    """The table that a backtest wrote to `path`."""
    try:
        table = read_table(Path(path))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Give the output of `dkernel backtest`.") from None
    if not {"meter", "origin", "time", "forecast", "actual"} <= set(table):
        raise InputError(f"{path} is not a backtest's table. Give the output of `dkernel backtest`.")
    return table


def backtest(
    job: JobLike,
    *,
    compare: Any = None,
    output: str | PathLike[str] | None = None,
    client: "Client | None" = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> BacktestResult:
    """Train on the past and forecast from each origin of ``[backtest]``. No version is published.

    Parameters
    ----------
    job : path or Job
    compare : list or dict, default=the job's backtest.compare
        Models to rank beside the job's own. Each is a name, a scikit-learn regressor, or a dict with
        either as its ``kind`` and any keys beside it. A dict of them gives each its name.
    output : path, optional
        A .parquet or .csv file for a copy of backtest.parquet. That goes to the job's output folder
        with backtest-scores.csv, and from a comparison backtest-ranking.csv and backtest-comparison/.
    client, cluster, workers, progress
        See `train`.
    """
    job = load_job(job)
    rivals = job.backtest.compare if compare is None else compare
    # Without the list in it, an interrupted comparison resumes even after the list has changed.
    fleet = Fleet(job.with_keys("backtest", compare=()))
    own, zone = job.output / "backtest.parquet", fleet.grid.timezone
    target = own if output is None else table_path(output)
    replay = _replay(fleet, rivals)
    with resumable(fleet, "backtest") as work:
        with running(client, cluster, workers, progress, replay.seconds) as runner:
            spare_disk(work, runner)
            results = replay.run(work, runner)
        for outdated in (RANKING, COMPARED):
            discard(job.output / outdated)
        scores, sources, issued, ranking, paths = replay.write(results, own)
        write_tables(job.output / "backtest-scores.csv", [pa.table(scores.reset_index())], zone)
        write_json(job.output / "backtest.json", {"format_version": 1, "issued": issued})
        if target.resolve() != own.resolve():
            copy_table(own, target, zone)
    if (screened := scores.loc[scores["level"] == "meter", "screened"]).any():
        logger.warning(
            "Screening left %d readings of %d meters out of the scores. `dkernel inspect` lists them.",
            screened.sum(),
            screened.astype(bool).sum(),
        )
    fleet.covariates.log_rejected(fleet.store.first, fleet.end)
    return BacktestResult(target, fleet.grid.times(replay.origins), scores, sources, ranking, paths or {}, issued)


def _replay(fleet: Fleet, rivals: Any) -> Any:
    """A `Replay`, or a `Comparison`, which a plain backtest does not even import."""
    if fleet.job.kind_name in KINDS and isinstance(rivals, list | tuple | dict) and not rivals:
        return Replay(fleet)
    from dkernel.workflows.backtest.comparison import Comparison

    return Comparison(fleet, rivals)
