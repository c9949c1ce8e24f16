"""The forecast table. Tasks reconcile, score and lay out its parts, and the driver only lays those end to end."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path

import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Runner
from dkernel.engine.fleet import Batch
from dkernel.engine.forecast.driver import FleetForecast
from dkernel.engine.forecast.reconcile import reconciled
from dkernel.engine.forecast.stage import ForecastStage
from dkernel.engine.groups import GroupBatch
from dkernel.engine.tables import forecast_table, write_tables
from dkernel.filesystem import appears
from dkernel.forecasting.blocks import Block, join_rows
from dkernel.forecasting.evaluation.scores import score_block
from dkernel.forecasting.forecast_series import SOURCES
from dkernel.store.files.atomic import draft

_IMPLAUSIBLE = SOURCES.index("profile:implausible")


@dataclass(frozen=True)
class _Part:
    path: Path
    sources: Counter[str]
    implausible: list[str]
    scores: pd.DataFrame | None


class ForecastTable:
    """The table of the same fleet's `forecasts` from consecutive runs of origins. Making one runs its tasks.

    Its parts wait in the first one's work folder. `kind` is the source of the rows that a model made.
    """

    def __init__(self, forecasts: Sequence[FleetForecast], kind: str, runner: Runner) -> None:
        self._stages, first = [made.stage for made in forecasts], forecasts[0]
        self._batches: list[Batch | GroupBatch] = [*first.batches, *first.groups]
        task = partial(_write_part, self._stages, kind)
        parts = runner.run("reconcile meters", task, first.batches) + runner.run("reconcile groups", task, first.groups)
        self._parts = [part for part in parts if part]

    @property
    def sources(self) -> dict[str, int]:
        """For each source, the count of meters that have a row from it."""
        return dict(sum((part.sources for part in self._parts), Counter()))

    @property
    def implausible(self) -> list[str]:
        """The meters whose model's forecast was not believed."""
        return [name for part in self._parts for name in part.implausible]

    @property
    def scores(self) -> pd.DataFrame:
        """A backtest's scores."""
        return pd.concat(part.scores for part in self._parts)

    def blocks(self) -> Iterator[Block]:
        """The forecasts again, in this process."""
        return filter(None, (_joined(self._stages, batch) for batch in self._batches))

    def write(self, target: Path) -> int:
        """Publish the table, and return its count of rows."""
        return write_tables(
            target, (_read_part(part.path) for part in self._parts), self._stages[0].window.grid.timezone
        )


def _joined(stages: list[ForecastStage], batch: Batch | GroupBatch) -> Block | None:
    blocks = [block for stage in stages if (block := reconciled(stage, batch))]
    return join_rows(blocks) if blocks else None


def _write_part(stages: list[ForecastStage], kind: str, batch: Batch | GroupBatch) -> _Part | None:
    if not (block := _joined(stages, batch)):
        return None
    stage, sources = stages[0], Counter[str]()
    table = forecast_table(block, stage.window.grid, kind, sources)
    target = stage.work / f"table-{'groups' if block.is_groups else 'meters'}-{batch.number}.arrow"
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with draft(target, durable=False) as path, pa.ipc.new_file(str(path), table.schema, options=options) as writer:
        writer.write_table(table)
    implausible = list(compress(block.names, (block.source == _IMPLAUSIBLE).any(axis=1)))
    return _Part(
        target, sources, implausible, score_block(block, stage.window.forecast.quantiles) if stage.scoring else None
    )


def _read_part(path: Path) -> pa.Table:
    appears(path)
    with pa.OSFile(str(path)) as file:
        return pa.ipc.open_file(file).read_all()
