"""Vrablecová's Table 5 on public data: the day-ahead MAPE of an aggregate load, from July to December.

It needs the extras `trees`, `series` and `neural`.

The departures from the paper:

- It forecasts every day, as ``--every 1d`` does. Its windows are kept, though it chose them on its own test period.
- The ensembles have 100 trees, not 500 to 1,100. The networks are scikit-learn's, and stop when the training loss does.
- Loads are standardised, not scaled to 0..1. Both SVRs have ε = 0.06, where it prints 0.99 for SVR-week.
- STL repeats the last season, and forecasts the rest as one series.
- The de-noised load comes from the 14 days before each origin.
- The online SVR is tuned by 6 particles in 4 generations, not 35 in 35.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pandas as pd
from sklearn.svm import SVR

import dkernel
from benchmarks.common import read
from dkernel.forecasting.comparison.libraries import LIGHTGBM, PROPHET, STATSFORECAST, TORCH, XGBOOST

_TREES = {"n_estimators": 100}  # The paper has 500 to 1,100.
_WAVES = {"inputs": ["waves", "smooth_week"]}
_NETWORK = {"kind": "deep_mlp", "inputs": ["last_week", "smooth_week"], "alpha": 1e-4, "early_stopping": False}
_BAGGING = {"estimator__min_samples_leaf": 5, "estimator__max_depth": 8}

# The paper's Table 1.
_SETTINGS: dict[str, dict[str, Any]] = {
    "RF": {"kind": "random_forest", "min_samples_leaf": 3, "max_samples": 0.632, "max_features": 3} | _TREES | _WAVES,
    "BAGG": {"kind": "bagging", "inputs": "calendar"} | _BAGGING | _TREES,
    "XRT": {"kind": "extra_trees", "inputs": "calendar", "min_samples_leaf": 5} | _TREES,
    "XGB": {"kind": "xgboost", "n_estimators": 1000, "learning_rate": 0.02, "max_depth": 8} | _WAVES,
    "DSHW": {"kind": "dshw"},
    "STL+ARIMA": {"kind": "stl_arima"},
    "STL+ES": {"kind": "stl_ets"},
    "SVR": {"kind": SVR(C=1000, epsilon=0.06, gamma="auto"), "inputs": "dummies"},
    "MLP": _NETWORK | {"solver": "sgd", "learning_rate_init": 0.2, "momentum": 0.0, "max_iter": 1200},
    "DLnet": _NETWORK | {"learning_rate_init": 0.01, "max_iter": 1400},
}
# The paper's Table 5: the window in days, and the MAPE.
PAPER = {
    "RF-week": (3, 4.12),
    "BAGG": (14, 4.60),
    "XRT-week": (3, 4.72),
    "BAGG-week": (8, 4.79),
    "DSHW": (14, 5.02),
    "STL+ARIMA-week": (6, 5.10),
    "XGB-week": (10, 5.24),
    "XGB": (14, 5.25),
    "XRT": (14, 5.27),
    "STL+ES-week": (7, 5.29),
    "RF": (8, 5.47),
    "SVR-week": (9, 5.52),
    "SVR": (14, 5.63),
    "DLnet": (14, 5.97),
    "MLP": (14, 6.56),
    "STL+ARIMA": (8, 7.33),
    "STL+ES": (12, 9.24),
}
PAPER_ONLINE_SVR = 4.72
_RIVALS = (
    *("online_svr", "pl_narx", "lightgbm", "xgboost", "linear", "knn", "linear_svr", "sarimax", "tbats", "mlp"),
    *("random_forest", "boosted_quantile", "lstm", "prophet"),
)


def load_only() -> dict[str, Any]:
    """The paper's configurations, and kernel models that see no more than they do."""
    papers = {
        name: _SETTINGS[name.removesuffix("-week")]
        | {"window": f"{days}d", "refit": "1d", "split_days": name.endswith("-week")}
        for name, (days, _) in PAPER.items()
    }
    return papers | {"online SVR": {"kind": "online_svr", "inputs": "lags"}, "lightgbm": "lightgbm", "dshw-56d": "dshw"}


class Study(NamedTuple):
    """A column of a public file, the year of its test, further lines under ``[data]``, and the rivals of `auto`."""

    file: str
    load: str
    year: int
    data: str
    models: dict[str, Any]


_VICTORIA = ("vic_elec/vic_elec.parquet", "Demand", 2014)
STUDIES = {
    "london": Study("london_lcl/dtou_aggregate_2013.parquet", "mean_all", 2013, "", load_only()),
    "victoria": Study(*_VICTORIA, "", load_only()),
    "weather": Study(*_VICTORIA, 'covariates = ["Temperature"]\nholidays = "AU-VIC"', {n: n for n in _RIVALS}),
}


def ranking(study: Study, every: str, quick: bool) -> pd.DataFrame:
    """Backtest `auto` and the study's models."""
    history, start = ("42d", "12-31") if quick else ("365d", "07-01")
    readings = read(study.file)
    readings = readings if readings.index.tz else readings.tz_localize("UTC")
    with TemporaryDirectory() as name:
        folder = Path(name)
        for role, column in {"load": study.load, "covariates": "Temperature"}.items():
            readings[[column]].to_parquet(folder / f"{role}.parquet")
            dkernel.ingest(folder / f"{role}.parquet", folder / "load.zarr", role=role)
        (folder / "job.toml").write_text(
            f'store = "load.zarr"\noutput = "run"\n[data]\nwindow = "{history}"\n{study.data}\n'
            f'[backtest]\nstart = {study.year}-{start}\nevery = "{every}"'
        )
        table = dkernel.backtest(folder / "job.toml", compare=study.models, workers=1).ranking
    assert table is not None
    published = {name: mape for name, (_, mape) in PAPER.items()} | {"online SVR": PAPER_ONLINE_SVR}
    columns = ["mape", "paper", "rmse_ratio", "p_value", "cpu_seconds", "fell_back", "error"]
    return table.assign(paper=pd.Series(published))[columns].sort_values("mape")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES), help="the tables to make")
    parser.add_argument("--every", default="5d", help="the distance between origins; the paper's is 1d")
    parser.add_argument("--quick", action="store_true", help="one origin, after six weeks of history")
    arguments = parser.parse_args()
    try:
        for library in (LIGHTGBM, XGBOOST, STATSFORECAST, PROPHET, TORCH):
            library.load("This benchmark")
    except dkernel.InputError as error:
        print(f"Skipped. {error}")
    else:
        for name in arguments.only:
            table = ranking(STUDIES[name], arguments.every, arguments.quick)
            print(f"\n{name}\n{table.round(3).to_string()}", flush=True)
