"""Filling a `Forecaster`'s store."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dkernel.errors import InputError, listing
from dkernel.job.data import Data
from dkernel.readers.options import read_options
from dkernel.store.reader import Store
from dkernel.store.writer import Writer, updating
from dkernel.workflows.forecaster import frames
from dkernel.workflows.ingest.command import ingest_files

logger = logging.getLogger(__name__)

_OWN_SITE = "own_site"
"""The attribute that gives a meter the site of its own name."""


class Intake:
    """Adds data to the store at `path`, with the `flags` of `ingest` for each role.

    Attributes
    ----------
    notes : list of str
        What was understood.
    given : set of str
        The meters that loads were given for.
    stop : int or None
        The tick just after the last of those loads.
    """

    def __init__(self, path: Path, flags: Mapping[str, dict[str, Any]], data: Data) -> None:
        self.notes: list[str] = []
        self.given: set[str] = set()
        self.stop: int | None = None
        self._path, self._flags, self._data = path, flags, data
        sites = data.site_by.values() if isinstance(data.site_by, dict) else [data.site_by]
        self._site_attributes = list(filter(None, sites))

    def add(self, load: Any, covariates: Any, meters: Any) -> None:
        """Each is data, a list of data or None. The covariates and attributes that the job names may be in the load."""
        data, flags = self._data, self._flags
        attributes = list(dict.fromkeys(filter(None, [*data.group_by, *self._site_attributes, data.holidays_by])))
        apart = [name for item in frames.items(covariates) for name in frames.column_names(item)]
        within = []
        for item in frames.items(load):
            columns = frames.column_names(item)
            own = [[name for name in names if name in columns] for names in (data.covariates, attributes)]
            others = [] if frames.library(item) == "xarray" else [*own[0], *own[1]]
            ignored = [*frames.items(flags["load"].get("ignore_column")), *others]
            self._ingest(item, flags["load"] | {"ignore_column": ignored}, [*ignored, *own[0], *apart])
            within.append((item, *own))
        for item, covariate_names, attribute_names in within:
            if covariate_names:
                clock = {key: value for key, value in flags["load"].items() if re.match("time|clock|stamps|dayf", key)}
                self._add_covariates(item, clock | {"role": "covariates"}, covariate_names)
            if attribute_names and meters is None:
                meter_column = flags["load"].get("meter_column")
                self._ingest(*frames.attribute_part(item, flags["meters"], attribute_names, meter_column))
        for item in frames.items(covariates):
            self._add_covariates(item, flags["covariates"], [])
        for item in frames.items(meters):
            self._ingest(item, flags["meters"])

    def data_keys(self, *, all_covariates: bool) -> dict[str, Any]:
        """The keys of ``[data]`` that the data decides: the covariates, and that a meter named as a site uses it."""
        store, site_by = Store(self._path), self._data.site_by
        names = list(store.manifest.covariates if all_covariates else self._data.covariates)
        sites = {name: set(store.describe(name).site_names) for name in names}
        named = set(store.attributes.get(_OWN_SITE, ()))
        own = {name: _OWN_SITE for name in names if sites[name] & named}
        if not own or isinstance(site_by, str):
            return {"covariates": names}
        return {"covariates": names, "site_by": own | (site_by or {})}

    def _add_covariates(self, item: Any, flags: dict[str, Any], names: list[str]) -> None:
        columns = frames.column_names(item)
        sited = [name for name in self._site_attributes if name in columns]
        if len(sited) == 1 and not (names or flags.get("site") or flags.get("site_column")):
            flags = flags | {"site_column": sited[0]}
        for part, own in frames.covariate_parts(item, flags, Store(self._path), names):
            self._ingest(part, own)
            labels = [own["site_column"]] if own.get("site_column") else getattr(part, "dims", ())
            if any(frames.is_meter_column(str(label)) for label in labels):
                self._name_own_sites()

    def _name_own_sites(self) -> None:
        store = Store(self._path)
        sites = set(store.manifest.site_names())
        if meters := [meter for meter in store.meters if meter in sites]:
            with updating(self._path) as writer:
                writer.add_attributes(pd.DataFrame({_OWN_SITE: meters}, meters))

    def _ingest(self, item: Any, flags: dict[str, Any], expected: list[str] | None = None) -> None:
        """If columns that are not read are `expected`, a warning names any others."""
        role = flags["role"]
        try:
            result = ingest_files(item, self._path, read_options(flags), self._note_loads)
        except InputError as error:
            raise InputError(_explained(str(error).removesuffix(" The store is unchanged."), role)) from None
        notes = [note for own in result.notes.values() for note in own]
        self.notes += [f"{role}: {note}" for note in notes]
        for doubt in (doubt for own in result.warnings.values() for doubt in own):
            logger.warning("%s", _explained(f"{doubt}.", role))
        if result.skipped or result.conflicts:
            lost = [note for note in notes if note.startswith("skipped")]
            logger.warning("%s: %s.", role, "; ".join(lost) or f"skipped {result.skipped:,} values")
        ignored = " ".join(note for note in notes if note.startswith("ignored"))
        unused = [name for name in frames.column_names(item) if repr(name) in ignored]
        if expected is not None and (unused := [name for name in unused if name not in expected]):
            logger.warning(
                "load: not using %s. For a covariate, write Forecaster(covariates=[%r]).", listing(unused), unused[0]
            )

    def _note_loads(self, writer: Writer, notes: list[str]) -> None:
        self.given.update(writer.given)
        if writer.span:
            self.stop = max(self.stop or writer.span[1], writer.span[1])


def inherit(source: Store, path: Path, *, covariates: bool, attributes: bool) -> None:
    """Start a store with the time zone of `source` and, as asked, its covariates and its meters' attributes."""
    with updating(path) as writer:
        writer.manifest.timezone = source.manifest.timezone
        if attributes and source.attributes.size:
            writer.add_attributes(source.attributes)
        for name, covariate in source.manifest.covariates.items() if covariates else ():
            writer.place_sites({site: (north, east) for site, (north, east) in source.manifest.places.items()})
            for site in (None, *covariate.site_names):
                for *issued, times, values in (source.history(name, site), source.issues(name, site)):
                    if len(times):
                        when = issued[0].astype(np.int64) if issued else None
                        writer.add_covariate(
                            name, times, values, covariate.step, covariate.fill, site=site, issued=when
                        )


def _explained(message: str, role: str) -> str:
    """A message of `ingest`, with how to give the first flag that it names."""
    message = re.sub(r"--as (covariates|meters)", r"it as \1=", message)
    flag = re.search(r"--(?!as\b)([a-z-]+)", message)
    if not flag:
        return f"{role}: {message}"
    key, value = flag[1].removeprefix("no-").replace("-", "_"), "False" if flag[1].startswith("no-") else "..."
    argument = "the argument timezone" if key == "timezone" else f'read={{"{role}": {{"{key}": {value}}}}}'
    return f"{role}: {message} In a Forecaster, {flag[0]} is {argument}."
