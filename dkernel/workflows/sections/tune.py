"""The table ``[tune]``."""

from dkernel.workflows.sections.base import Section


class Tune(Section):
    """``[tune]``."""
