"""Telling the user when a run has had fewer workers than it asked for."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dkernel.cluster.hub import Hub
from dkernel.errors import RunError

logger = logging.getLogger(__name__)

_NOTICE_SECONDS = 300


@dataclass
class Attendance:
    """The workers that were `asked` for, and the `most` that were there at once.

    Where lost workers are not replaced, as `is_replenished` says, their loss is told too.
    """

    hub: Hub
    asked: int = 0
    is_replenished: bool = True
    most: int = 0
    present: int = 0
    _notice_due: float = math.inf

    def count(self) -> None:
        """Count the workers. A long run says that some are missing without waiting for its end."""
        with suppress(OSError):  # The runner reports a lost scheduler.
            self.present = len(self.hub.client.nthreads())
        if self.present and not self.most:
            self._notice_due = time.monotonic() + _NOTICE_SECONDS
        self.most = max(self.most, self.present)
        if time.monotonic() > self._notice_due and self.most < self.asked:
            self._notice_due = math.inf
            logger.warning("So far %d of the %d workers asked for have come.", self.most, self.asked)

    @contextmanager
    def reported(self) -> Iterator[None]:
        """Warn at the end, and keep the workers' logs, if any did not come or were lost."""
        try:
            yield
        except RunError:
            self._report()
            raise
        self.count()
        self._report()

    def _report(self) -> None:
        if self.most < self.asked:
            news = f"Only {self.most} of the {self.asked} workers asked for came."
        elif self.present < self.most and not self.is_replenished:
            news = f"{self.most - self.present} of the {self.most} workers were lost."
        else:
            return
        logger.warning("%s", f"{news} {self.hub.keep_logs()}".strip())
