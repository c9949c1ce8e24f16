"""What forecasts met in their covariates: gaps, rejected values, sites that were out, and issued forecasts."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from dkernel.errors import InputError, listing
from dkernel.forecasting.screening.findings import Finding
from dkernel.store.reader import Store


class Gap(NamedTuple):
    """So many steps to forecast, from the tick `first` to `last`, lack a covariate at some sites.

    If it `is_rejected`, the store has values for them that were screened out or excluded.
    """

    is_rejected: bool
    first: int
    last: int
    steps: int
    name: str
    sites: tuple[str, ...] = ()

    def message(self, store: Store) -> str:
        """Its cause and its cure."""
        first, last = (store.grid.time(tick).isoformat() for tick in (self.first, self.last))
        where = f" for {listing(self.sites, 3)}" * bool(self.sites)
        return (
            f"The covariate {self.name!r} has no {'plausible ' * self.is_rejected}value{where} at {first}; "
            f"{self.steps:,} of the steps to forecast lack it, up to {last}. Add its forecast with "
            f"`dkernel ingest FILE --store {store.path} --as covariates`."
        )


class Rejected(NamedTuple):
    """A finding of screening in a covariate, from the second `start` to `stop`. `site` is empty if it has none."""

    start: int
    stop: int
    name: str
    site: str
    kind: str
    value: float

    @classmethod
    def of(cls, name: str, site: str | None, finding: Finding) -> Self:
        """The note of a finding."""
        return cls(int(finding.start), int(finding.stop), name, site or "", finding.kind, float(finding.value))


@dataclass
class CovariateNotes:
    """The notes of one task, or of all.

    Attributes
    ----------
    gap : Gap or None
        The earliest, and one that the store lacks before one that was rejected.
    out : set of (covariate, site)
        The sites that others covered for.
    steps : dict
        For each covariate that has issued forecasts, the steps that were taken from one, and all steps.
    """

    gap: Gap | None = None
    rejected: set[Rejected] = field(default_factory=set)
    out: set[tuple[str, str]] = field(default_factory=set)
    steps: dict[str, tuple[int, int]] = field(default_factory=dict)

    def note_gap(self, gap: Gap) -> None:
        """Keep it if it comes first."""
        self.gap = min(gap, self.gap or gap)

    def refuse_missing(self, store: Store) -> None:
        """Raise if the store lacks values that were needed."""
        if self.gap and not self.gap.is_rejected:
            raise InputError(self.gap.message(store))

    def count(self, name: str, issued: int, steps: int) -> None:
        """Add to `steps`."""
        before = self.steps.get(name, (0, 0))
        self.steps[name] = before[0] + int(issued), before[1] + int(steps)

    @property
    def saved(self) -> list[Any]:
        """The notes as plain data."""
        return [self.gap, sorted(self.rejected), sorted(self.out), list(self.steps.items())]

    @classmethod
    def of(cls, saved: Iterable[list[Any]]) -> Self:
        """The sum of some `saved` notes."""
        notes = cls()
        for gap, rejected, out, steps in saved:
            if gap:
                notes.note_gap(Gap(*gap)._replace(sites=tuple(gap[-1])))
            notes.rejected.update(Rejected(*entry) for entry in rejected)
            notes.out.update((name, site) for name, site in out)
            for name, counts in steps:
                notes.count(name, *counts)
        return notes
