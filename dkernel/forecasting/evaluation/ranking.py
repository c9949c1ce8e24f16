"""Ranking models by their losses at each origin, with tests that allow for how many are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from dkernel.forecasting.blocks import Block
from dkernel.forecasting.evaluation import metrics
from dkernel.forecasting.evaluation.scores import block_losses, error_memory
from dkernel.forecasting.forecast_series import BY_MODEL

_LEVEL = 0.05
_PREFIXES = {"rmse": "", "pinball": "pinball_"}


def origin_losses(block: Block, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """Each series' mean squared error ("rmse") and any pinball loss at each origin. NaN where it has no reading."""
    by_row = block_losses(block, levels)
    losses = {"rmse": by_row["squared"]} | ({"pinball": by_row["pinball"]} if levels else {})
    starts = np.unique(block.origin, return_index=True)[1]
    return {
        name: _quotient(*(np.add.reduceat(x, starts, axis=1) for x in (np.nan_to_num(loss), ~np.isnan(loss) * 1.0)))
        for name, loss in losses.items()
    }


class Standing:
    """One model against the job's own, taken in a block at a time.

    Attributes
    ----------
    n_forecasts : int
        The meters' rows that the model itself forecast.
    fell_back : int
        The meters with any other row.
    """

    def __init__(self) -> None:
        self.n_forecasts = self.fell_back = 0
        self._tests, self._sums, self._memory = list[pd.DataFrame](), dict[str, np.ndarray](), 1

    def add(self, block: Block, losses: Mapping[str, np.ndarray], reference: Mapping[str, np.ndarray]) -> None:
        """Take in the `origin_losses` of a block, and those of the job's own model."""
        origins, starts = np.unique(block.origin, return_index=True)
        self._memory, columns = error_memory(origins, np.maximum.reduceat(block.time, starts)), {}
        for name, ours in losses.items():
            differences = ours - reference[name]
            known = ~np.isnan(differences)
            mean, other = (_quotient((known * np.nan_to_num(x)).sum(1), known.sum(1)) for x in (ours, reference[name]))
            tests = np.array([metrics.diebold_mariano(row, 0 * row, self._memory) for row in differences])
            columns[f"{_PREFIXES[name]}statistic"], columns[f"{_PREFIXES[name]}p_value"] = tests.T
            if not block.is_groups:
                # Over the two models' mean loss, every meter has the same say, and none can swamp the rest.
                shares = _quotient(differences, (mean + other)[:, None])
                sums = np.stack([np.nansum(shares, axis=0), np.count_nonzero(~np.isnan(shares), axis=0)])
                self._sums[name] = self._sums.get(name, 0) + sums
        self._tests.append(pd.DataFrame(columns, pd.Index(block.names, name="meter")))
        if not block.is_groups:
            by_model = block.source == BY_MODEL
            self.n_forecasts += int(by_model.sum())
            self.fell_back += int((~by_model).any(axis=1).sum())

    @property
    def tests(self) -> pd.DataFrame:
        """For each series, the Diebold-Mariano ``statistic`` and its own ``p_value``; the same by pinball loss."""
        return pd.concat(self._tests)

    def summary(self, scores: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
        """Its row of the ranking, from its scores and those of the job's own model."""
        is_meter = scores["level"] == "meter"
        scores, reference, tests, row = scores[is_meter], reference[is_meter], self.tests[is_meter], {}
        for name, sums in self._sums.items():
            prefix, fleet = _PREFIXES[name], _quotient(*sums)
            both = (scores[name] > 0) & (reference[name] > 0)
            row[f"{name}_ratio"] = np.exp(np.log(scores[name][both] / reference[name][both]).mean())
            for column in ("mase", "mape") if name == "rmse" else ("pinball",):
                row[column] = scores[column].dropna().median()
            row[f"{prefix}p_value"] = metrics.diebold_mariano(fleet, 0 * fleet, self._memory).p_value
            made = tests.dropna(subset=f"{prefix}p_value")
            clear = made[f"{prefix}statistic"][false_discovery_control(made[f"{prefix}p_value"]) < _LEVEL]
            row[f"{prefix}better"], row[f"{prefix}worse"] = (clear < 0).sum(), (clear > 0).sum()
        return row


@dataclass(frozen=True)
class Outcome:
    """How one model did."""

    standing: Standing
    scores: pd.DataFrame
    seconds: float
    error: str | None


def rank(outcomes: Mapping[str, Outcome], max_failed: float) -> pd.DataFrame:
    """See `BacktestResult.ranking`. The first outcome is that of the job's own model."""
    (own, reference), *_ = outcomes.items()
    rows = {name: outcome.standing.summary(outcome.scores, reference.scores) for name, outcome in outcomes.items()}
    table = pd.DataFrame.from_dict(rows, "index", float).rename_axis("model")
    counts = [name for name in table if name.endswith(("better", "worse"))]
    table.loc[own, counts] = np.nan
    # New and stale meters fall back under every model, so the measure is the model that forecast the most.
    made = np.array([outcome.standing.n_forecasts for outcome in outcomes.values()])
    table.loc[(made == 0) | (made < (1 - max_failed) * made.max())] = np.nan
    for name in (name for name in table if name.endswith("p_value")):
        table[name] = holm(table[name])
    table.insert(0, "rank", table["rmse_ratio"].rank(method="min"))
    table = table.astype(dict.fromkeys(["rank", *counts], "Int64")).assign(
        cpu_seconds=[outcome.seconds for outcome in outcomes.values()],
        fell_back=[outcome.standing.fell_back for outcome in outcomes.values()],
        error=pd.array([outcome.error for outcome in outcomes.values()], "string"),
    )
    return table.sort_values("rank", kind="stable")


def holm(p_values: pd.Series) -> pd.Series:
    """Holm's adjustment: the chance of any false finding among these tests is below a level that it passes."""
    ordered = p_values.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1).reindex(p_values.index)


def _quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
