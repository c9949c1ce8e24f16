"""A comparison's ranking, as it is printed."""

from typing import TYPE_CHECKING

from dkernel.cli.display import say, show_table

if TYPE_CHECKING:
    import pandas as pd

_POINT = {"rank": "rank", "rmse_ratio": "RMSE ratio", "mase": "MASE", "mape": "MAPE %"}
_TESTS = {"p_value": "p", "better": "better", "worse": "worse"}
_COSTS = {"cpu_seconds": "CPU s", "fell_back": "fell back"}
_PINBALL = {"pinball_ratio": "pinball ratio", "pinball": "pinball"} | {f"pinball_{k}": v for k, v in _TESTS.items()}


def show_ranking(ranking: "pd.DataFrame") -> None:
    """Print the table, how to read it, and why any model fell back."""
    shown = ranking.round({"cpu_seconds": 1})
    for name in (name for name in ranking if name.endswith("p_value")):
        shown[name] = ["-" if p != p else f"{p:.3f}" if p >= 0.001 else "<0.001" for p in ranking[name]]
    shown = shown.astype(object).where(shown.notna(), None)
    for columns in [_POINT | _TESTS | _COSTS, *[_PINBALL] * ("pinball" in ranking)]:
        say()
        show_table(["model", *columns.values()], shown[list(columns)].itertuples())
    say("Ratios are to the job's own model: below 1 is better. p: Diebold-Mariano over the fleet, Holm-adjusted.")
    say("better, worse: meters with a clear difference. fell back: meters with a row that the model did not forecast.")
    for name, row in shown.iterrows():
        if row["rank"] is None:
            say(f"{name} is not ranked: too many of its forecasts are fallbacks. {row['error'] or ''}".rstrip())
        elif row["error"]:
            say(f"{name} failed at times: {row['error']}")
    say("Wrote backtest-ranking.csv, and each model's forecasts in backtest-comparison/, to the job's output folder.")
