"""The base class of the comparison methods, which passes a library its own parameters."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from dkernel.errors import suggest
from dkernel.forecasting.comparison.libraries import Library
from dkernel.forecasting.comparison.selection import Selection
from dkernel.forecasting.kinds.base import Kind


@dataclass(frozen=True, kw_only=True)
class Adapter(Kind):
    """A comparison method.

    Attributes
    ----------
    parameters : dict
        The keys that are not the adapter's own. They go to the library, over `defaults`.
    """

    parameters: dict[str, Any] = field(default_factory=dict)

    library: ClassVar[Library | None] = None
    defaults: ClassVar[dict[str, Any]] = {}

    @property
    def libraries(self) -> tuple[Library, ...]:
        """The optional libraries that it needs."""
        return (self.library,) if self.library else ()

    @property
    def settings(self) -> dict[str, Any]:
        """What the library is given."""
        return self.defaults | self.parameters

    @property
    def is_plain(self) -> bool:
        """Whether its state is plain data, as that of any other kind."""
        return False

    def on(self, selection: Selection) -> Self:
        """The method for a `Selection` of the past. One that learns from a plan's rows needs no telling."""
        return self

    @abstractmethod
    def check(self) -> None:
        """Raise, in a moment, whatever the library has against `parameters`."""

    def _check_names(self, known: Iterable[str]) -> None:
        for name in self.parameters:
            if name not in (known := list(known)):
                raise self._unknown(name, known)

    def _unknown(self, name: str, known: Iterable[str]) -> ValueError:
        own = [key for key in vars(self) if key not in ("parameters", "selection")]
        choices = [*known, *own, "name", "window", "refit", "split_days"]
        return ValueError(f"Unknown key {name!r}. {suggest(name, choices)}")
