"""The table ``[nightly]``."""

from dkernel.workflows.sections.base import Section


class Nightly(Section):
    """``[nightly]``."""
