"""The files that `dkernel nightly` keeps in a job's output."""

import json
import logging
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dkernel.engine.forecast.records import LAST_FORECAST, SCORES
from dkernel.store.files.atomic import write_json

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


class NightlyFiles:
    """The folder ``nightly``.

    Attributes
    ----------
    latest : Path
        The summary of the last night that finished. Each night's is also kept under its origin.
    scores : Path
        A folder with the scores of each earlier forecast.
    journal : Path
        Exists only while a night is unfinished: what became of the files that it took in.
    """

    def __init__(self, output: Path) -> None:
        self.folder = output / "nightly"
        self.latest = self.folder / "latest.json"
        self.scores = output / SCORES
        self.journal = self.folder / "unfinished.json"

    def read(self) -> dict[str, Any] | None:
        """The latest summary, if there is one."""
        return _read(self.latest)

    def earlier(self, count: int = 3) -> list[dict[str, Any]]:
        """The summaries of the last nights, ending with the latest."""
        return list(filter(None, map(_read, [*sorted(self.folder.glob("[0-9]*.json"))[-count:], self.latest])))

    def last_forecast(self) -> dict[str, Any] | None:
        """The ``version``, ``failures`` and ``alerts`` of the forecast that was issued last, by a night or not."""
        return _read(self.folder.parent / LAST_FORECAST)

    def alerts(self) -> list[dict[str, Any]]:
        """The alerts of the last night, and the further ones of any forecast since."""
        night, forecast = (_read(path) or {} for path in (self.latest, self.folder.parent / LAST_FORECAST))
        alerts = night.get("alerts", [])
        if not forecast or (
            night and self.latest.stat().st_mtime >= (self.folder.parent / LAST_FORECAST).stat().st_mtime
        ):
            return alerts
        codes = {alert["code"] for alert in alerts}
        return alerts + [alert for alert in forecast.get("alerts", []) if alert["code"] not in codes]

    def write(self, name: str, summary: dict[str, Any], report: Callable[[], Any]) -> dict[str, Any]:
        """End a night. `report` may read the summary, and its answer is then added to it."""
        summary = stamped(summary)
        write_json(self.journal, summary["files"])
        write_json(self.latest, summary)
        summary["report"] = report()
        for path in (self.folder / f"{name}.json", self.latest):
            write_json(path, summary)
        self.journal.unlink()
        return summary


def stamped(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary under its format and the time at which its night ended, which is now."""
    return {"format_version": FORMAT_VERSION, "finished": datetime.now(UTC).isoformat(timespec="seconds"), **summary}


def _read(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError as error:
        logger.warning("%s is damaged (%s), and is passed over. The next night or forecast replaces it.", path, error)
        return None
