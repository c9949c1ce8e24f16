"""The table ``[nightly]``."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from dkernel.job.fields import Command, Duration, LengthOrNever, Section
from dkernel.readers.options import read_options
from dkernel.timegrid import DAY, HOUR, Span


class Nightly(Section):
    """``[nightly]``: where new files come from, and how models are kept up to date."""

    inbox: Path = Path("inbox")
    files: tuple[dict[str, Any], ...] = ()
    origin: Literal["readings", "today", "tomorrow"] = "readings"
    retune_every: LengthOrNever = Span(28 * DAY, local=True)
    refresh_every: LengthOrNever = Span(91 * DAY, local=True)
    drift: float = Field(default=1.5, gt=1)
    holdout: Duration = Span(DAY, local=True)
    gate: float = Field(default=1.25, ge=1)
    keep: int = Field(default=14, ge=2)
    report: bool = True
    prune_forecasts_after: LengthOrNever = None
    prune_summaries_after: LengthOrNever = None
    prune_inbox_after: LengthOrNever = None
    overdue_after: LengthOrNever = Span(26 * HOUR)
    on_alert: Command = ()
    alert_folder: Path = Path()
    alert_severity: Literal["critical", "warning", "info"] = "warning"
    metrics_file: Path | None = None

    @field_validator("files")
    @classmethod
    def _known_options(cls, rules: tuple[dict[str, Any], ...]) -> tuple[dict[str, Any], ...]:
        """A wrong rule must stop the job, or it would have every good file set aside."""
        for rule in rules:
            _check_rule(rule)
        return rules


def _check_rule(rule: dict[str, Any]) -> None:
    if "match" not in rule:
        raise ValueError('each rule needs a pattern of file names, such as match = "weather*.csv".')
    if not isinstance(rule["match"], str):
        raise ValueError(f"match should be a pattern in quotes, got {rule['match']!r}.")
    if "role" in rule:
        raise ValueError("unknown key 'role'. Did you mean 'as'?")
    read_options({"role" if key == "as" else key: value for key, value in rule.items() if key != "match"})
