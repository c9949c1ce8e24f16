"""The section on a comparison's ranking."""

from dkernel.engine.tables import read_table
from dkernel.plots.page import Page
from dkernel.workflows.backtest.replay import RANKING
from dkernel.workflows.report.sources import Sources

_COLUMNS = {
    "model": "model",
    "rank": "rank",
    "rmse_ratio": "RMSE ratio",
    "pinball_ratio": "pinball ratio",
    "mase": "MASE",
    "p_value": "p",
    "better": "meters better",
    "worse": "meters worse",
    "cpu_seconds": "CPU (s)",
}


def comparison(page: Page, sources: Sources) -> None:
    """The models that the last backtest compared, best first."""
    if (path := sources.path(RANKING)) is None:
        return
    table = read_table(path)
    table["p_value"] = table["p_value"].map(lambda p: "<0.001" if p < 0.001 else f"{p:.3f}", na_action="ignore")
    page.section("Comparison")
    page.say(
        "Ratios are to the job's own model, so below 1 is better. A small p means that the difference is unlikely to "
        "be chance (Diebold-Mariano, Holm-adjusted). A model that left too much to the fallbacks has no rank."
    )
    page.table("Ranking", table[[name for name in _COLUMNS if name in table]].rename(columns=_COLUMNS), len(table))
    page.table("Failures", table[["model", "error"]].dropna())
