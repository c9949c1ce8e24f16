"""A store's memory of the flags that read each layout of file, so that the next such file needs none."""

import re
from dataclasses import dataclass, replace
from typing import Any

from dkernel.errors import InputError
from dkernel.readers import words
from dkernel.readers.containers.sources import Source, undated
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Learnt
from dkernel.readers.options import ReadOptions, spelt
from dkernel.store.arrays import digest
from dkernel.store.writer import Writer
from dkernel.workflows.ingest.choosing import first_table

_OPENING = ("table", "encoding", "separator", "header_row")
_NAMING = ("meter", "covariate", "site")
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
    """The options for a table, what earlier files of its layout showed, and the flags that were not given now."""

    options: ReadOptions
    learnt: Learnt
    flags: str


class Layouts:
    """The layouts in a store's manifest.

    An entry has the first `headings`, the `width`, the `role`, the file's `suffix`, the `flags` and what was `learnt`.
    Flags that name a meter, a covariate or a site hold only for files of the same name but for dates: `files`.
    """

    def __init__(self, writer: Writer, given: ReadOptions) -> None:
        self._writer, self._entries, self._given = writer, writer.manifest.layouts, given

    def opening(self, file: Source) -> ReadOptions:
        """The given options, with the remembered ones without which the file's headings cannot be found."""
        given, tried = self._given, [self._given]
        for entry in self._entries.values() if not given.forget and file.data is None else ():
            if entry["suffix"] != file.suffix or given.role not in (None, entry["role"]):
                continue
            flags = {name: value for name, value in entry["flags"].items() if name in _OPENING}
            if entry["role"] == "meters" or (entry["role"] != "load" and entry["is_dataset"]):
                flags["role"] = entry["role"]
            if (options := replace(given, **{**flags, **given.given()})) not in tried:
                tried.append(options)
                table = first_table(file, options)
                if table and (found := self._find(table, options.role)) and _opens_alike(found, entry):
                    return options
        return given

    def recall(self, table: Table, opened_with: ReadOptions) -> Recalled:
        """The options to read a table with."""
        given = self._given.given()
        entry = None if self._given.forget or table.source.data is not None else self._find(table, opened_with.role)
        if entry is None:
            return Recalled(replace(opened_with, role=opened_with.role or "load"), Learnt(), "")
        named = entry["files"].get(undated(table.source.path))
        earlier = {name: tuple(v) if isinstance(v, list) else v for name, v in (entry["flags"] | (named or {})).items()}
        changed = {name for name, value in given.items() if earlier.get(name) != value}
        displaced = {name for group in _GROUPS if changed & {*group[:2]} for name in group}
        displaced |= {"meter", "covariate"} if changed & {"meter", "covariate"} else set()
        flags: dict[str, Any] = {name: v for name, v in earlier.items() if name not in displaced and name not in given}
        flags = {name: v for name, v in flags.items() if name not in _OPENING or getattr(opened_with, name) == v}
        if named is None and not displaced & {*_NAMING} and entry["files"] and entry["role"] == "covariates":
            _check_named(entry["files"], given)
        role = {} if "role" in given or entry["role"] == "load" else {"role": entry["role"]}
        options = replace(opened_with, **flags, role=entry["role"])
        if flags.get("timezone") == self._writer.manifest.timezone:
            flags.pop("timezone", None)
        return Recalled(options, Learnt(**entry["learnt"]), spelt(role | flags))

    def remember(self, table: Table, recalled: Recalled) -> None:
        """Keep how a table was read."""
        if table.source.data is not None:
            return
        options, headings = recalled.options, _headings(table)
        flags = {n: list(v) if isinstance(v, tuple) else v for n, v in options.given().items() if n not in _NEVER}
        named = {name: flags.pop(name) for name in _NAMING if name in flags and "{" not in flags[name]}
        key = digest(options.role, headings[:_HEADINGS_KEPT], len(headings))
        files = {} if options.forget else self._entries.get(key, {}).get("files", {})
        if named or undated(table.source.path) in files or (options.role != "load" and len(files) < _FILES_KEPT):
            files[undated(table.source.path)] = named
        self._entries[key] = {
            "headings": headings[:_HEADINGS_KEPT],
            "width": len(headings),
            "role": options.role,
            "suffix": table.source.suffix,
            "is_dataset": table.is_dataset,
            "flags": flags,
            "files": files,
            "learnt": dict(vars(recalled.learnt)),
        }

    def _find(self, table: Table, role: str | None) -> dict[str, Any] | None:
        """The entry of the most similar headings. Without a `role`, loads come first unless the file's name decides."""
        headings, name = _headings(table), undated(table.source.path)
        found = [
            (entry["role"] != "load" and name in entry["files"], entry["role"] == "load", likeness, key)
            for key, entry in self._entries.items()
            if (likeness := _likeness(entry, headings))
            and (entry["role"] == role or (role is None and self._may_have_role(entry, table, name)))
        ]
        if role is None and any(is_load for _, is_load, *_ in found):
            # One file may hold both loads and weather.
            found = [one for one in found if one[1] or "value_column" not in self._entries[one[3]]["flags"]]
        return self._entries[max(found)[3]] if found else None

    def _may_have_role(self, entry: dict[str, Any], table: Table, name: str) -> bool:
        """Loads must never be taken for weather because both have a heading such as "value"."""
        if entry["role"] == "load":
            return True
        if self._given.value_column or not self._writer.meters:
            return False
        covariates, headings = self._writer.manifest.covariates, {*table.names}
        if "value_column" in entry["flags"] and any(words.is_value(own) and own not in covariates for own in headings):
            return False
        return name in entry["files"] or bool(headings & covariates.keys() and not headings & self._writer.meters)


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


def _opens_alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return one["role"] == other["role"] and all(one["flags"].get(name) == other["flags"].get(name) for name in _OPENING)


def _check_named(files: dict[str, dict[str, str]], given: dict[str, Any]) -> None:
    """Refuse a file that lacks the name or the site that all others of its layout were given."""
    for name in ("covariate", "site"):
        if name not in given and "meter" not in given and all(name in flags for flags in files.values()):
            file, flags = next(iter(files.items()))
            raise InputError(
                f"It has the layout of {file!r}, which was read with {spelt(flags)}. Give this file its --{name}, "
                "or --forget to read it without."
            )
