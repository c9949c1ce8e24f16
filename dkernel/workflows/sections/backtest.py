"""The table ``[backtest]``."""

from typing import Any

from pydantic import field_validator

from dkernel.workflows.sections.base import Length, LengthOrNever, Moment, Section


class Backtest(Section):
    """``[backtest]``: the origins, how often to train again, and the models to rank beside the job's."""

    start: Moment = None
    every: Length | None = None
    refit: LengthOrNever = None
    compare: tuple[Any, ...] = ()

    @field_validator("compare")
    @classmethod
    def _names_and_tables(cls, entries: tuple[Any, ...]) -> tuple[Any, ...]:
        for entry in entries:
            if not isinstance(entry.get("kind") if isinstance(entry, dict) else entry, str):
                raise ValueError(f'each must be a name, or a table such as {{ kind = "lightgbm" }}; got {entry!r}.')
        return entries
