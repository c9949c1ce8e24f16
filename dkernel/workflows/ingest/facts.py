"""All that reading a table of loads may ask about the store.

How a table is read depends on the files before it. A worker that reads one ahead of its turn notes its questions and
the answers that it got. If the store gives the same answers when the turn comes, that reading stands.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from dkernel.readers import limits
from dkernel.store.writer import Writer
from dkernel.timegrid import DAY, YEAR_DAYS

F = TypeVar("F", bound=Callable[..., Any])

OPENING = ("table", "encoding", "separator", "header_row")
"""The flags without which a file's headings may not be found."""

Answers = dict[tuple[Any, ...], Any]
"""By the name and the arguments of each question, in the order of asking."""


class Settings(NamedTuple):
    """The fields of the manifest that the first loads decide."""

    timezone: str | None
    step: int | None
    phase: int
    unit: str | None


def question(method: F) -> F:
    """Note the first answer of a method of `Facts` in its `answers`."""

    @wraps(method)
    def ask(self: "Facts", *arguments: Any) -> Any:
        answer = method(self, *arguments)
        if self.answers is not None:
            self.answers.setdefault((method.__name__, *arguments), answer)
        return answer

    return cast(F, ask)


class Facts:
    """A store as the files so far have left it. It notes questions while `answers` is not None."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.answers: Answers | None = None

    def agree_with(self, answers: Answers) -> bool:
        """Whether these questions have these answers now."""
        return all(getattr(self, name)(*arguments) == answer for (name, *arguments), answer in answers.items())

    @question
    def __contains__(self, meter: object) -> bool:
        return meter in self.writer.meters

    @question
    def settings(self) -> Settings:
        """Whoever has asked for these may also use the manifest's grid."""
        return Settings(*(getattr(self.writer.manifest, name) for name in Settings._fields))

    @question
    def covariates(self) -> set[str]:
        """Their names."""
        return set(self.writer.manifest.covariates)

    @question
    def has_meters(self) -> bool:
        """Whether there are any."""
        return bool(self.writer.meters)

    @question
    def only_meter(self) -> tuple[str, int, int] | None:
        """If there is just one: its id, and the ticks of its first reading and just after its last."""
        meters, manifest = self.writer.meters, self.writer.manifest
        return (next(iter(meters)), manifest.first, manifest.stop) if len(meters) == 1 else None

    @question
    def were_stored(self, meters: tuple[str, ...]) -> bool:
        """Whether the store had all of these before this ingest."""
        return self.writer.were_stored(meters)

    @question
    def stops_at(self, tick: int, parts: int) -> bool:
        """Whether the loads end just before a tick of a grid that is `parts` times as fine as theirs."""
        return self.writer.manifest.stop * parts == tick

    @question
    def overlong_span(self, first: int, last: int) -> tuple[int, int] | None:
        """The span that the loads would have with some more at these seconds, if that is past the limit."""
        manifest = self.writer.manifest
        if manifest.grid and manifest.stop > manifest.first:
            first = min(first, int(manifest.grid.seconds(manifest.first)))
            last = max(last, int(manifest.grid.seconds(manifest.stop)))
        return (first, last) if last - first > limits.SPAN_YEARS * YEAR_DAYS * DAY else None

    @question
    def openings(self, suffix: str) -> list[tuple[str, bool, dict[str, Any]]]:
        """The unusual ways in which files with this ending were opened: the role, whether as a dataset, the flags."""
        found: list[tuple[str, bool, dict[str, Any]]] = []
        for entry in self.writer.manifest.layouts.values():
            if entry.get("suffix") == suffix:
                way = entry["role"], entry["is_dataset"], opening_flags(entry)
                found += [way] * (way not in found and bool(way[0] != "load" or way[2]))
        return found

    @question
    def layouts_sharing(self, headings: tuple[str, ...]) -> dict[str, dict[str, Any]]:
        """The layouts of files that have most of their headings among these."""
        present = set(headings)
        return {
            key: entry
            for key, entry in self.writer.manifest.layouts.items()
            if not entry.get("is_frame") and _is_mostly_in(entry["headings"], present)
        }


def opening_flags(layout: dict[str, Any]) -> dict[str, Any]:
    """Those of a layout's flags that are among the `OPENING`."""
    return {name: value for name, value in layout["flags"].items() if name in OPENING}


def _is_mostly_in(headings: list[str], present: set[str]) -> bool:
    return len(present.intersection(headings)) >= 0.8 * len(headings) or present.issuperset(headings)
