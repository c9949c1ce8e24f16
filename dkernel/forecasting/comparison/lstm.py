"""An LSTM, in PyTorch, that reads the latest readings. A hidden layer joins its summary to each row's inputs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkernel.forecasting.comparison.libraries import TORCH
from dkernel.forecasting.comparison.tabular import Tabular
from dkernel.forecasting.features.series import carried_forward
from dkernel.forecasting.kinds.base import check_above
from dkernel.forecasting.kinds.direct import Rows, Scaling
from dkernel.forecasting.plan import Plan

_PATIENCE = 5


@dataclass(frozen=True, kw_only=True)
class LSTM(Tabular):
    """``"lstm"``. The sizes are Pernigo's. The epoch that does best on the latest tenth of the rows is kept.

    Attributes
    ----------
    steps : int
        How many readings before the cutoff it reads.
    batch_size : int
        In rows, to the nearest whole origin: the rows of an origin share their sequence.
    """

    steps: int = 24
    hidden_size: int = 64
    num_layers: int = 2
    epochs: int = 30
    learning_rate: float = 1e-3
    batch_size: int = 128

    library = TORCH
    standardise = True

    def check(self) -> None:
        self._check_names(())
        check_above(self, steps=0, hidden_size=0, num_layers=0, epochs=0, learning_rate=0, batch_size=0)

    def _rows(self, load: np.ndarray, plan: Plan, scaling: Scaling) -> Rows:
        rows = super()._rows(load, plan, scaling)
        return replace(rows, X=np.hstack([rows.X, self._sequences(load, plan.cutoff[rows.index], scaling)]))

    def _inputs(self, load: np.ndarray, plan: Plan, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        X, base = super()._inputs(load, plan, scaling)
        return np.hstack([X, self._sequences(load, plan.cutoff, scaling)]), base

    def _sequences(self, load: np.ndarray, cutoffs: np.ndarray, scaling: Scaling) -> np.ndarray:
        """A gap takes the reading before it."""
        padded = np.append(np.zeros(self.steps), (load - scaling.mean) / scaling.std)
        return carried_forward(padded.astype(np.float32))[cutoffs[:, None] + np.arange(self.steps)]

    def learn(self, rows: Rows, plan: Plan, seed: int) -> Any:
        import torch
        from torch import nn

        torch.set_num_threads(1)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            size = self.hidden_size
            head = nn.Sequential(nn.Linear(rows.X.shape[1] - self.steps + size, size), nn.ReLU(), nn.Linear(size, 1))
            network = nn.ModuleList([nn.LSTM(1, size, self.num_layers, batch_first=True), head])
        optimiser, rng = torch.optim.Adam(network.parameters(), self.learning_rate), np.random.default_rng(seed)
        y, weights = (torch.tensor(values, dtype=torch.float32) for values in (rows.y, rows.weights))

        def loss(origins: list[np.ndarray]) -> Any:
            index = np.concatenate(origins)
            return (weights[index] * (self._outputs(network, rows.X[index]) - y[index]) ** 2).mean()

        origins = np.split(np.arange(len(y)), np.flatnonzero(np.diff(plan.cutoff[rows.index])) + 1)
        n_training, per_batch = max(len(origins) * 9 // 10, 1), max(round(self.batch_size * len(origins) / len(y)), 1)
        errors, best = list[float](), {}
        while len(errors) < self.epochs and (not errors or len(errors) - np.argmin(errors) <= _PATIENCE):
            order = rng.permutation(n_training)
            for start in range(0, n_training, per_batch):
                optimiser.zero_grad()
                loss([origins[i] for i in order[start : start + per_batch]]).backward()
                optimiser.step()
            with torch.no_grad():
                errors.append(float(loss(origins[n_training:] or origins)))
            if errors[-1] <= min(errors):
                best = {name: values.clone() for name, values in network.state_dict().items()}
        network.load_state_dict(best)
        return network

    def apply(self, model: Any, X: np.ndarray) -> np.ndarray:
        import torch

        with torch.no_grad():
            return self._outputs(model, X).numpy()

    def _outputs(self, network: Any, X: np.ndarray) -> Any:
        import torch

        sequences = X[:, -self.steps :]
        is_new = np.append(True, (sequences[1:] != sequences[:-1]).any(axis=1))
        summaries = network[0](torch.tensor(sequences[is_new, :, None], dtype=torch.float32))[0][:, -1]
        inputs = torch.tensor(X[:, : -self.steps], dtype=torch.float32)
        return network[1](torch.cat([inputs, summaries[np.cumsum(is_new) - 1]], dim=1))[:, 0]
