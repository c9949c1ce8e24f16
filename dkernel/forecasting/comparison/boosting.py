"""LightGBM and XGBoost, for each meter or over the whole fleet. Both can write a model as text."""

import os
import re
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import lru_cache
from io import StringIO
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from dkernel.forecasting.comparison.libraries import LIGHTGBM, XGBOOST
from dkernel.forecasting.comparison.tabular import Tabular
from dkernel.forecasting.kinds.base import Fit, Rng, State, check_above
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds
from dkernel.forecasting.plan import Plan

_MOST_ROUNDS, _PATIENCE = 2000, 50
_ROUND_KEYS = ("n_estimators", "num_boost_round", "num_iterations")
_MOST_POOLED_METERS = 2000


@dataclass(frozen=True, kw_only=True)
class Boosted(Tabular):
    """Boosted trees. Without ``n_estimators``, early stopping on the latest fifth of the rows chooses it.

    Attributes
    ----------
    pool : bool
        One model of all meters, each standardised. A group has its own.
    pool_rows : int
        The most rows that it is trained on. One worker holds them all.
    """

    pool: bool = False
    pool_rows: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_above(self, pool_rows=0)

    @property
    def is_plain(self) -> bool:
        return self.pool

    @abstractmethod
    def train(self, settings: dict[str, Any], rounds: int, rows: Rows, held_out: Rows | None = None) -> tuple[str, int]:
        """A model as text, and its count of rounds. With `held_out` rows, it stops early."""

    @abstractmethod
    def unknown_keys(self, settings: dict[str, Any], rows: Rows) -> tuple[list[str], list[str]]:
        """Train one round. The keys that the library ignored, and some that it knows."""

    def _split_settings(self) -> tuple[dict[str, Any], Any]:
        settings = dict(self.settings)
        rounds = [settings.pop(key) for key in _ROUND_KEYS if key in settings]
        return settings, rounds[0] if rounds else None

    def check(self) -> None:
        settings, rounds = self._split_settings()
        if rounds is not None and (not isinstance(rounds, int) or rounds < 1):
            raise ValueError(f"n_estimators must be a whole number above zero, got {rounds!r}.")
        X = np.random.default_rng(0).random((50, 2))
        unknown, known = self.unknown_keys(settings, Rows([], X, X[:, 0], np.ones(len(X)), np.arange(len(X))))
        if unknown:
            raise self._unknown(unknown[0], known)

    def learn(self, rows: Rows, plan: Plan | None, seed: int) -> str:
        settings, rounds = self._split_settings()
        settings = {"seed": seed} | settings
        if rounds is None:
            split = max(len(rows.y) * 4 // 5, 1)
            rounds = self.train(settings, _MOST_ROUNDS, rows.only(slice(split)), rows.only(slice(split, None)))[1]
        return self.train(settings, rounds, rows)[0]

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        return Fit({"scaling": vars(Scaling.of(load, plan))}) if shared else super().fit(load, plan, rng)

    def sample_sizes(self, n_meters: int, n_positions: int) -> tuple[int, int]:
        meters = min(n_meters, _MOST_POOLED_METERS)
        return (meters, max(self.pool_rows // meters, 1)) if self.pool else (0, 0)

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: Rng) -> State:
        return self._rows(load, plan, Scaling.of(load, plan)).sample(n_rows, plan, rng)

    def fit_shared(self, samples: Sequence[State], rng: Rng) -> State | None:
        if not samples:
            return None
        rows = Rows.pooled([], samples)
        return {"model": self.learn(rows, None, int(rng.integers(2**31))), "bounds": input_bounds(rows.X)}


class LightGBM(Boosted):
    """``"lightgbm"``."""

    library = LIGHTGBM
    defaults: ClassVar = {"objective": "l2", "learning_rate": 0.05, "force_col_wise": True}

    def train(self, settings: dict[str, Any], rounds: int, rows: Rows, held_out: Rows | None = None) -> tuple[str, int]:
        import lightgbm

        data = [lightgbm.Dataset(part.X, part.y, weight=part.weights) for part in (rows, held_out) if part]
        stopping: list[Any] = [lightgbm.early_stopping(_PATIENCE, verbose=False)] if held_out else []
        settings = {"verbosity": -1} | settings | {"num_threads": 1}
        booster = lightgbm.train(settings, data[0], rounds, valid_sets=data[1:], callbacks=stopping)
        return booster.model_to_string(), booster.best_iteration or rounds

    def unknown_keys(self, settings: dict[str, Any], rows: Rows) -> tuple[list[str], list[str]]:
        with redirect_stdout(StringIO()) as log, _without_native_errors():
            model, _ = self.train(settings | {"verbosity": 0}, 1, rows)
        return re.findall(r"Unknown parameter: (\S+)", log.getvalue()), re.findall(r"\n\[(\w+): ", model)

    def apply(self, model: str, X: np.ndarray) -> np.ndarray:
        return _lightgbm_model(model).predict(X, num_threads=1)


class XGBoost(Boosted):
    """``"xgboost"``."""

    library = XGBOOST
    defaults: ClassVar = {"learning_rate": 0.05}

    def train(self, settings: dict[str, Any], rounds: int, rows: Rows, held_out: Rows | None = None) -> tuple[str, int]:
        import xgboost

        data = [xgboost.DMatrix(part.X, part.y, weight=part.weights, nthread=1) for part in (rows, held_out) if part]
        stopping: dict[str, Any] = (
            {"evals": [(data[1], "late")], "early_stopping_rounds": _PATIENCE} if held_out else {}
        )
        if "eta" in settings:  # The other name of the learning rate, which the default must not override.
            settings = settings | {"learning_rate": settings["eta"]}
        booster = xgboost.train(settings | {"nthread": 1}, data[0], rounds, verbose_eval=False, **stopping)
        return booster.save_raw("json").decode(), booster.best_iteration + 1 if held_out else rounds

    def unknown_keys(self, settings: dict[str, Any], rows: Rows) -> tuple[list[str], list[str]]:
        import xgboost

        with warnings.catch_warnings(record=True, action="always") as caught:
            self.train(settings | {"validate_parameters": True}, 1, rows)
        unused = re.findall(r"Parameters: \{(.*?)\} are not used", " ".join(str(one.message) for one in caught))
        return re.findall(r'"(.*?)"', " ".join(unused)), list(xgboost.XGBRegressor().get_params())

    def apply(self, model: str, X: np.ndarray) -> np.ndarray:
        return _xgboost_model(model).inplace_predict(X)


@contextmanager
def _without_native_errors() -> Iterator[None]:
    """LightGBM's C++ prints an error before it raises the same."""
    original = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


@lru_cache(maxsize=2)
def _lightgbm_model(text: str) -> Any:
    import lightgbm

    return lightgbm.Booster({"verbosity": -1}, model_str=text)


@lru_cache(maxsize=2)
def _xgboost_model(text: str) -> Any:
    import xgboost

    return xgboost.Booster({"nthread": 1}, model_file=bytearray(text, "utf-8"))
