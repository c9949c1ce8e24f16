"""Folds for rows in time order."""

import numpy as np

SCHEMES = ("contiguous", "forward")


def fold_edges(n_rows: int, n_folds: int, scheme: str) -> np.ndarray:
    """The edges of the blocks of consecutive rows that the folds hold out.

    ``"contiguous"`` cuts as scikit-learn's ``KFold``. ``"forward"`` cuts as its
    ``TimeSeriesSplit``, with one more block at the start that is only ever trained on.
    """
    if scheme not in SCHEMES:
        raise ValueError(f"folds must be one of {SCHEMES}, got {scheme!r}.")
    n_blocks = n_folds + (scheme == "forward")
    if not 2 <= n_blocks <= n_rows:
        raise ValueError(
            f"Cannot make {n_folds} {scheme} folds of n_samples={n_rows}: "
            "there must be at least two blocks, with a row in each."
        )
    size, extra = divmod(n_rows, n_blocks)
    blocks = np.arange(n_blocks + 1)
    return blocks * size + (np.minimum(blocks, extra) if scheme == "contiguous" else extra * (blocks > 0))
