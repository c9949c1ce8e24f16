"""The table ``[profiles]``."""

from dkernel.workflows.sections.base import Section


class Profiles(Section):
    """``[profiles]``."""
