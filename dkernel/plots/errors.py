"""Summaries of a backtest's table that are built up a piece at a time."""

import pandas as pd

from dkernel.errors import InputError
from dkernel.forecasting.evaluation.metrics import quantile_columns


class ErrorSums:
    """Sums by lead time of the errors, and of the readings at or below each quantile."""

    def __init__(self) -> None:
        self.sums = pd.DataFrame(columns=["count", "absolute", "squared"], dtype=float)

    @classmethod
    def of(cls, backtest: "pd.DataFrame | ErrorSums") -> "ErrorSums":
        """The sums of a whole table."""
        if isinstance(backtest, ErrorSums):
            return backtest
        if "actual" not in backtest:
            raise InputError("The table has no column 'actual'. Pass a backtest's table, not a forecast's.")
        sums = cls()
        sums.add(backtest)
        return sums

    def add(self, rows: pd.DataFrame) -> None:
        """Count those of these rows that have a reading."""
        rows = rows[rows["actual"].notna()]
        error = rows["actual"] - rows["forecast"]
        below = {name: rows["actual"] <= rows[name] for name in quantile_columns(rows.columns)}
        terms = pd.DataFrame({"count": 1, "absolute": error.abs(), "squared": error**2, **below})
        hours = (rows["time"] - rows["origin"]) / pd.Timedelta(hours=1)
        self.sums = self.sums.add(terms.groupby(hours).sum(), fill_value=0)

    def by_lead(self) -> pd.DataFrame:
        """``MAE`` and ``RMSE``, indexed by hours after the origin."""
        means = self.sums.div(self.sums["count"], axis=0)
        return pd.DataFrame({"MAE": means["absolute"], "RMSE": means["squared"] ** 0.5})

    def shares_below(self) -> pd.Series:
        """The share of readings at or below each quantile, indexed by its level."""
        totals = self.sums.sum()
        levels = quantile_columns(totals.index) if totals["count"] else {}
        return pd.Series({level: totals[name] / totals["count"] for name, level in levels.items()}, dtype=float)
