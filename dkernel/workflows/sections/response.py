"""The table ``[response]``."""

from dkernel.workflows.sections.base import Section


class Response(Section):
    """``[response]``."""
