"""The tables of Pernigo (2024): Melbourne, national loads, the choice of kernel, and point forecasts.

The thesis' C of 1 is 100 here, except for the linear, cosine and polynomial kernels, because its package scales the
others. The point forecasts use the target month's true temperature. An exact fit on all 50,000 rows needs 20 GB, so
kernel ridge has 2,500 landmarks and an intercept, and the SVR is exact on every fifth row with five times the C.
"""

import argparse

import holidays
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from benchmarks.common import data_folder, read
from dkernel import SVR, FixedSizeLSSVR, KernelQuantileRegressor, kernels
from dkernel.metrics import mae, mape, pinball, rmse

DECILES = np.arange(1, 10) / 10
WEATHER = ["Temperature", "Wind_speed"]
CALENDAR = ["Day_of_week", "Is_holiday"]

# The thesis' figures for CH, DE and AT. It does not give the periodic, polynomial and sigmoid
# kernels' parameters, nor the Matern kernels' for AT.
KERNELS = {
    "absolute Laplacian": (kernels.AbsoluteLaplacian(8.0), (0.035576, 0.048587, 0.046369)),
    "Matern 0.5": (kernels.Laplacian(8.0), (0.035964, 0.050026, 0.046970)),
    "Matern 1.5": (kernels.Matern(8.0, nu=1.5), (0.036407, 0.050679, 0.047022)),
    "Matern 2.5": (kernels.Matern(8.0, nu=2.5), (0.036698, 0.051014, 0.047146)),
    "RBF": (kernels.RBF(8.0), (0.037298, 0.051462, 0.047609)),
    "linear": (kernels.Linear(), (0.038028, 0.051909, 0.051239)),
    "periodic": (kernels.Periodic([2.0] * 6, period=24.0), (0.036116, 0.050703, 0.048764)),
    "polynomial": (kernels.Polynomial(lengthscale=8.0), (0.037154, 0.052115, 0.052530)),
    "sigmoid": (kernels.Sigmoid(lengthscale=8.0), (0.040285, 0.053005, 0.052289)),
    "cosine": (kernels.Cosine(), (0.040779, 0.053139, 0.052122)),
}
THESIS_RMSE = {
    "linear": [30.59, 29.03, 75.17, 63.14, 42.12, 36.62, 39.25, 38.83, 47.13, 68.05, 61.60, 30.38, 34.55, 33.43, 33.56],
    "ridge": [9.86, 11.61, 37.78, 35.25, 12.52, 14.59, 12.88, 17.44, 16.11, 17.19, 37.70, 14.01, 9.84, 10.75, 13.30],
    "SVR": [9.10, 11.31, 22.93, 19.21, 12.63, 12.60, 11.35, 12.95, 14.97, 11.78, 37.38, 13.27, 8.85, 10.62, 13.26],
}


def show(name: str, ours: float, theirs: float) -> None:
    """Print a figure beside the thesis'."""
    print(f"{name:36} {ours:9.5f}  thesis {theirs:9.5f}  {ours / theirs - 1:+.2%}", flush=True)


def melbourne() -> None:
    """Table 7.1."""
    table = pd.read_parquet(data_folder() / "melbourne/melbourne.parquet")
    X, X_test, y, y_test = train_test_split(table[["Yt-1"]], table["Yt"], test_size=0.2, random_state=0)
    model = KernelQuantileRegressor(kernels.RBF(50**0.5), 10.0, DECILES).fit(X, y)
    show("Melbourne", len(DECILES) * pinball(y_test, model.predict(X_test), DECILES), 10.031546)


def relative_pinball(model: KernelQuantileRegressor, train: pd.DataFrame, test: pd.DataFrame) -> float:
    """The mean pinball loss over the mean load, from the other columns, standardised."""
    scaler = StandardScaler().fit(train.drop(columns="Load"))
    X, X_test = (scaler.transform(table.drop(columns="Load")) for table in (train, test))
    return pinball(test["Load"], model.fit(X, train["Load"]).predict(X_test), DECILES) / float(test["Load"].mean())


def national(stride: int) -> None:
    """Tables 10.4 to 10.7."""
    model = KernelQuantileRegressor(kernels.AbsoluteLaplacian(10.0), 1300.0 * stride, DECILES)
    for country, figures in {"de": (0.05355, 0.04524), "ch": (0.03407, 0.03326)}.items():
        train, test = (read(f"energy_charts/{country}_{year}.parquet")[::stride] for year in (2021, 2022))
        for inputs, theirs in zip((WEATHER, WEATHER + CALENDAR), figures, strict=True):
            ours = relative_pinball(model, train[["Load", *inputs]], test[["Load", *inputs]])
            show(f"{country.upper()}, {len(inputs)} inputs", ours, theirs)


def kernel_comparison(stride: int) -> None:
    """Tables 10.8 to 10.10."""
    for column, country in enumerate(("ch", "de", "at")):
        train, test = (read(f"secures_met/{country}_{part}.parquet")[::stride] for part in ("train", "test"))
        for name, (kernel, figures) in KERNELS.items():
            # The thesis' C of 1 is on kernels that its package multiplies by 100, except for these.
            C = 1.0 if name in ("linear", "polynomial", "cosine") else 100.0
            model = KernelQuantileRegressor(kernel, C * stride, DECILES, tol=1e-3)
            show(f"{country.upper()}, {name}", relative_pinball(model, train, test), figures[column])


def point_forecasts(stride: int) -> None:
    """Tables 10.1 to 10.3: one fit up to September 2010, and each task with its true temperature.

    An exact fit on these 50,000 rows needs 20 GB. So kernel ridge is Fixed-Size, and the SVR is
    exact on every fifth row with five times the C.
    """
    table = read("gefcom2014_load/load.parquet").dropna()
    time, task = table.index, read("gefcom2014_load/tasks.parquet")["task"]
    is_holiday = pd.Index(time.date).isin(list(holidays.country_holidays("US", years=range(2005, 2013))))
    X = np.column_stack(
        [time.day, time.hour, time.month, time.day_of_week, is_holiday, table.filter(regex="^w").mean(axis=1)]
    )
    y, past = table["LOAD"].to_numpy(float), time < task.index[0]
    X = StandardScaler().fit(X[past]).transform(X)
    models = {
        "linear": (LinearRegression(), 1),
        "ridge": (FixedSizeLSSVR(kernels.RBF(0.5**0.5), 1.0 * stride, n_landmarks=2500 // stride), stride),
        "SVR": (SVR(kernels.RBF(1.0), 50.0 * stride, tol=0.01), 5 * stride),
    }
    for name, (model, step) in models.items():
        rows = pd.DataFrame({"y": y[~past], "f": model.fit(X[past][::step], y[past][::step]).predict(X[~past])})
        tasks = [part for _, part in rows.groupby(task.to_numpy())]
        scores = np.array([[score(part["y"], part["f"]) for score in (rmse, mae, mape)] for part in tasks])
        show(f"{name}, mean RMSE of 15 tasks", scores[:, 0].mean(), float(np.mean(THESIS_RMSE[name])))
        print(f"  MAE {scores[:, 1].mean():.2f}, MAPE {scores[:, 2].mean():.2f}%, RMSE by task", *scores[:, 0].round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every seventh row")
    every = 7 if parser.parse_args().quick else 1
    melbourne()
    national(every)
    kernel_comparison(every)
    point_forecasts(every)
