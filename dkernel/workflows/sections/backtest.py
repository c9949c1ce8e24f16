"""The table ``[backtest]``."""

from dkernel.workflows.sections.base import Length, LengthOrNever, Moment, Section


class Backtest(Section):
    """``[backtest]``: the origins, and how often to train again."""

    start: Moment = None
    every: Length | None = None
    refit: LengthOrNever = None
