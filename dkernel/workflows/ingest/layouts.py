"""A store's memory of the flags that read each layout of file, so that the next such file needs none."""

import re
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, Self

from dkernel.errors import InputError
from dkernel.readers import words
from dkernel.readers.containers.sources import Source, undated
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import WARNING, Learnt
from dkernel.readers.options import ReadOptions, spelt
from dkernel.store.files.arrays import digest
from dkernel.workflows.ingest.choosing import first_table, unchosen_columns
from dkernel.workflows.ingest.facts import OPENING, Facts, opening_flags

_NAMING = ("meter", "covariate", "site")
_PERSONAL = ("unit", "timezone", "clock", "stamps", "register")
_NEVER = ("role", "issued", "forget")
# A flag that differs from the remembered one displaces those that it goes with.
_GROUPS = (
    ("timezone", "clock"),
    ("time_column", "time_format"),
    ("value_column", "ignore_column", "sum_columns", "register", "unit", "fill", *_NAMING),
    ("site_column", "site"),
    ("issued_column", "issued"),
)
_HEADINGS_KEPT, _FILES_KEPT = 50, 100


@dataclass
class Recalled:
    """The options for a table, what earlier files of its layout showed, and the flags that were not given now.

    `is_named` says that the meter's name is among those flags, and `notes` has the doubts about them.
    """

    options: ReadOptions
    learnt: Learnt
    flags: str = ""
    is_named: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outline:
    """What is kept of a table once it has been read. `headings` are its `names`, or else the shape of its first row."""

    label: str
    path: PurePath
    suffix: str
    names: tuple[str, ...]
    headings: list[str]
    is_dataset: bool
    is_frame: bool

    @classmethod
    def of(cls, table: Table) -> Self:
        """That of `table`."""
        source, names = table.source, tuple(table.names)
        is_frame = source.data is not None
        return cls(source.label, source.path, source.suffix, names, _headings(table), table.is_dataset, is_frame)


class Layouts:
    """The layouts in a store's manifest.

    An entry has the first `headings`, the `width`, the `role`, the file's `suffix`, the `flags` and what was `learnt`.
    Flags that name a meter, a covariate or a site hold only for files of the same name but for dates: `files`.
    The unit, clock and so on that came with such a name hold only for that name: `own`.
    The entry of a frame has only `headings`, `role`, `learnt` and `is_frame`.
    An entry is replaced and never changed, since answers of the `Facts` hold it.
    """

    def __init__(self, facts: Facts, given: ReadOptions) -> None:
        self._facts, self._entries, self._given = facts, facts.writer.manifest.layouts, given

    def opening(self, file: Source) -> ReadOptions:
        """The given options, with the remembered ones without which the file's headings cannot be found."""
        given, tried = self._given, [self._given]
        ways = self._facts.openings(file.suffix) if not given.forget and file.data is None else []
        for role, is_dataset, flags in ways:
            if given.role not in (None, role):
                continue
            needed = dict(flags)
            if role == "meters" or (role != "load" and is_dataset):
                needed["role"] = role
            if (options := replace(given, **{**needed, **given.given()})) not in tried:
                tried.append(options)
                table = first_table(file, options)
                found = table and self._find(table, options.role)
                if found and found["role"] == role and opening_flags(found) == flags:
                    return options
        return given

    def recall(self, table: Table, opened_with: ReadOptions) -> Recalled:
        """The options to read a table with."""
        given, store = self._given.given(), self._facts.settings()
        plain = replace(opened_with, role=opened_with.role or "load")
        if table.source.data is not None and not self._given.forget:
            return Recalled(plain, self._learnt_from_frames(table, plain.role))
        entry = None if self._given.forget else self._find(table, opened_with.role)
        if entry is None:
            return Recalled(plain, Learnt())
        named = entry["files"].get(undated(table.source.path))
        whose, own = _whose((named or {}) | given), entry.get("own", {})
        earlier = entry["flags"] | (named or {})
        if whose in own:
            earlier = {name: v for name, v in earlier.items() if name not in _PERSONAL} | own[whose]
        earlier = {name: tuple(v) if isinstance(v, list) else v for name, v in earlier.items()}
        changed = {name for name, value in given.items() if earlier.get(name) != value}
        displaced = {name for group in _GROUPS if changed & {*group[:2]} for name in group}
        displaced |= {"meter", "covariate"} if changed & {"meter", "covariate"} else set()
        flags: dict[str, Any] = {name: v for name, v in earlier.items() if name not in displaced and name not in given}
        flags = {name: v for name, v in flags.items() if name not in OPENING or getattr(opened_with, name) == v}
        if named is None and not displaced & {*_NAMING} and entry["files"] and entry["role"] == "covariates":
            _check_named(entry["files"], given)
        role = {} if "role" in given or entry["role"] == "load" else {"role": entry["role"]}
        options = replace(opened_with, **flags, role=entry["role"])
        notes = [] if whose in own else self._doubt_others(own, options)
        if options.is_load and "value_column" in flags and "*" not in options.value_column:
            others, are_meters = unchosen_columns(table, options)
            choice = spelt({"value_column": options.value_column})
            if are_meters:
                options = replace(options, value_column=())
                del flags["value_column"]
                notes.append(f"{WARNING}it also reads {others}. To leave them out like an earlier file, give {choice}")
            elif others:
                notes.append(
                    f"{WARNING}left out {others}, as an earlier file's {choice} did; --forget reads it without"
                )
        if "unit" in flags and store.unit not in (None, flags["unit"]):
            notes.append(
                f"{WARNING}values without a unit are taken to be in {flags['unit']}, like an earlier file's, and "
                f"converted to {store.unit}. Give --unit to say what they are in"
            )
        if flags.get("timezone") == store.timezone:
            flags.pop("timezone", None)
        if is_named := "meter" in flags and "meter" in (named or {}):
            doubt = WARNING * (undated(table.source.path) in entry.get("shared", ()))
            notes.append(
                f"{doubt}recalled the name {flags['meter']!r} from the last file that was called like this one "
                "(--meter names another)"
            )
        return Recalled(options, Learnt(**deepcopy(entry["learnt"])), spelt(role | flags), is_named, notes)

    def remember(self, table: Outline, recalled: Recalled) -> None:
        """Keep how a table was read."""
        options, headings = recalled.options, table.headings
        entry = {"headings": headings[:_HEADINGS_KEPT], "role": options.role, "learnt": dict(vars(recalled.learnt))}
        key, file = digest(options.role, headings[:_HEADINGS_KEPT], len(headings)), undated(table.path)
        if table.is_frame:
            if options.is_load:
                self._entries.pop(f"frame {key}", None)
                self._entries[f"frame {key}"] = entry | {"is_frame": True}
            return
        flags = {n: list(v) if isinstance(v, tuple) else v for n, v in options.given().items() if n not in _NEVER}
        named = {name: flags.pop(name) for name in _NAMING if name in flags and "{" not in flags[name]}
        before = {} if options.forget else self._entries.get(key, {})
        files, own, shared = {**before.get("files", {})}, {**before.get("own", {})}, [*before.get("shared", [])]
        if named:
            own[_whose(named)] = {name: flags.pop(name) for name in _PERSONAL if name in flags}
            flags |= {name: v for name, v in before.get("flags", {}).items() if name in _PERSONAL}
        if file not in shared and files.get(file, named).get("meter") not in (None, named.get("meter")):
            shared.append(file)
        if named or file in files or (options.role != "load" and len(files) < _FILES_KEPT):
            files[file] = named
        self._entries[key] = entry | {
            "width": len(headings),
            "suffix": table.suffix,
            "is_dataset": table.is_dataset,
            "flags": flags,
            "files": files,
            "own": own,
            "shared": shared,
        }

    def _learnt_from_frames(self, table: Table, role: str | None) -> Learnt:
        """What the frame with the most of these headings showed. Flags are not recalled: a program repeats its own."""
        headings = _headings(table)[:_HEADINGS_KEPT]
        telling = {name for name in headings if name not in ("", "index") and not words.only(name, words.TIME)}
        found = [
            (entry["headings"] == headings, len(telling & {*entry["headings"]}), place, entry["learnt"])
            for place, entry in enumerate(self._entries.values())
            if entry.get("is_frame") and entry["role"] == role
        ]
        is_same, n_shared, _, learnt = max(found, default=(False, 0, 0, {}))
        if is_same:
            return Learnt(**deepcopy(learnt))
        return replace(Learnt(**deepcopy(learnt)), dayfirst=None, decimal=None) if n_shared else Learnt()

    def _doubt_others(self, own: dict[str, dict[str, Any]], options: ReadOptions) -> list[str]:
        """A warning if a named series of this layout needed flags that this file is read without."""
        store = self._facts.settings()
        usual = {"unit": store.unit, "timezone": store.timezone}
        for whose, flags in own.items():
            if lacking := {n: v for n, v in flags.items() if getattr(options, n) is None and v != usual.get(n)}:
                return [f"{WARNING}an earlier file with {whose} had {spelt(lacking)}. Give that if it holds here too"]
        return []

    def _find(self, table: Table, role: str | None) -> dict[str, Any] | None:
        """The entry of the most similar headings. Without a `role`, loads come first unless the file's name decides."""
        headings, name = _headings(table), undated(table.source.path)
        entries = self._facts.layouts_sharing(tuple(headings))
        found = [
            (entry["role"] != "load" and name in entry["files"], entry["role"] == "load", likeness, key)
            for key, entry in entries.items()
            if (likeness := _likeness(entry, headings))
            and (entry["role"] == role or (role is None and self._may_have_role(entry, table, name)))
        ]
        if role is None and any(is_load for _, is_load, *_ in found):
            # One file may hold both loads and weather.
            found = [one for one in found if one[1] or "value_column" not in entries[one[3]]["flags"]]
        return entries[max(found)[3]] if found else None

    def _may_have_role(self, entry: dict[str, Any], table: Table, name: str) -> bool:
        """Loads must never be taken for weather because both have a heading such as "value"."""
        if entry["role"] == "load":
            return True
        if self._given.value_column or not self._facts.has_meters():
            return False
        covariates, headings = self._facts.covariates(), {*table.names}
        if "value_column" in entry["flags"] and any(words.is_value(own) and own not in covariates for own in headings):
            return False
        return name in entry["files"] or bool(headings & covariates and not any(h in self._facts for h in headings))


def _whose(flags: dict[str, Any]) -> str:
    """The flags that name one series, as they would be typed."""
    return spelt({name: flags[name] for name in _NAMING if name in flags and "{" not in flags[name]})


def _headings(table: Table) -> list[str]:
    """For a table without any, the shape of the first row."""
    if any(table.names):
        return table.names
    return [
        re.sub(r"^-?9(?:[.,]9)?$", "9", re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", own[0]))) for own in table.sample
    ]


def _likeness(entry: dict[str, Any], headings: list[str]) -> float:
    """1 for the same headings, less for a wide table that has gained or lost a few columns, and else 0."""
    known, flags = entry["headings"], entry["flags"]
    if known == headings[:_HEADINGS_KEPT] and entry["width"] == len(headings):
        return 1
    columns = [
        own
        for name, value in flags.items()
        if name.endswith("_column")
        for own in ([value] if isinstance(value, str) else value)
    ]
    share = len({*known} & {*headings}) / len(known)
    is_like = share >= 0.8 and len(known) >= 3 and known[0] == headings[0] and len(headings) <= 1.5 * entry["width"]
    return 0.9 * share * (is_like and all(column in headings for column in columns))


def _check_named(files: dict[str, dict[str, str]], given: dict[str, Any]) -> None:
    """Refuse a file that lacks the name or the site that all others of its layout were given."""
    for name in ("covariate", "site"):
        if name not in given and "meter" not in given and all(name in flags for flags in files.values()):
            file, flags = next(iter(files.items()))
            raise InputError(
                f"It has the layout of {file!r}, which was read with {spelt(flags)}. Give this file its --{name}, "
                "or --forget to read it without."
            )
