"""The methods that a backtest can compare kernel models with. A new one is a class and a line in `METHODS`.

An adapter is a `Kind` whose state holds a library's own objects. `wrappers.Refitted` keeps those in memory.
"""

from pkgutil import resolve_name

METHODS = {
    "dshw": "dshw:HoltWinters",
    "stl_ets": "statistical:STLETS",
    "stl_arima": "statistical:STLARIMA",
    "sarimax": "statistical:SARIMAX",
    "tbats": "statistical:TBATS",
    "prophet": "statistical:Prophet",
    "linear": "learners:Linear",
    "knn": "learners:Neighbours",
    "linear_svr": "learners:LinearSVR",
    "bagging": "learners:Bagging",
    "random_forest": "learners:RandomForest",
    "extra_trees": "learners:ExtraTrees",
    "xgboost": "boosting:XGBoost",
    "lightgbm": "boosting:LightGBM",
    "mlp": "learners:MLP",
    "deep_mlp": "learners:DeepMLP",
    "lstm": "lstm:LSTM",
    "linear_quantile": "quantiles:LinearQuantile",
    "boosted_quantile": "quantiles:BoostedQuantile",
    "forest_quantile": "quantiles:ForestQuantile",
}


def method_class(name: str) -> type:
    """The adapter of the method called `name`."""
    return resolve_name(f"{__name__}.{METHODS[name]}")
