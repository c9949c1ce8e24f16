"""Which of the store's meters a file is about."""

import re

import numpy as np
import pandas as pd

from dkernel.readers.containers.sources import Source
from dkernel.readers.context import WARNING
from dkernel.readers.layout.naming import name_from_file
from dkernel.readers.values.series import Readings
from dkernel.store.files.arrays import is_group
from dkernel.store.reader import Store
from dkernel.store.writer import Writer
from dkernel.timegrid import DAY, HOUR
from dkernel.workflows.ingest.facts import Facts

FEW = 12  # values, which are taken for corrections and not for a new meter


def similar_ids(writer: Writer) -> dict[str, str]:
    """The known id that each new one matches but for case, spacing and leading zeros, unless both were given."""

    def plain(meter: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"\.0+$|[\s_-]", "", meter.casefold()))

    if not (new := writer.new_meters):
        return {}
    absent = {plain(meter): meter for meter in writer.meters - writer.given.keys()}
    return {meter: absent[plain(meter)] for meter in new if plain(meter) in absent}


def name_the_meter(known: Facts, readings: Readings, source: Source, is_alone: bool, among_folders: bool) -> None:
    """Name the one meter of a table whose heading, like "kWh", could be any meter's."""
    first, last = readings.seconds[[0, -1]].tolist()
    years = range(pd.Timestamp(first, unit="s").year - 1, pd.Timestamp(last, unit="s").year + 2)
    name = name_from_file(source.path, years, among_folders)
    # A grid operator's "Demand" is a series in its own right.
    is_system = readings.names[0].casefold() == "demand" and is_alone
    if name is None or (name not in known and (is_system or readings.names[0] in known)):
        if readings.names[0] not in known and source.data is None:
            readings.notes.append(
                f"{WARNING}the heading {readings.names[0]!r} became a meter's name, and another customer's file with "
                "it would overwrite this one. Give --meter"
            )
        return
    reason = "its file"
    if name not in known and (only := known.only_meter()) and _is_the_only_meter(known.writer, readings, is_alone):
        name, reason = only[0], "the store's only meter, whose readings it carries on or repeats"
    readings.names = [name] * len(readings.names)
    readings.notes.append(f"named the meter after {reason} (--meter names another)")


def _is_the_only_meter(writer: Writer, readings: Readings, is_alone: bool) -> bool:
    """Whether the readings carry on where those of a store's one meter end, correct a few, or repeat them."""
    grid, manifest, (first, last) = writer.grid, writer.manifest, readings.seconds[[0, -1]]
    start, stop = grid.seconds(manifest.first), grid.seconds(manifest.stop)
    overlap = min(last, stop) - max(first, start)
    if -(DAY if is_alone else HOUR) <= overlap <= min(last - first, stop - start) / 10 * is_alone:
        return True
    if is_alone and len(readings.seconds) <= FEW < manifest.stop - manifest.first:
        return True
    if overlap <= 0 or not is_group(writer.path) or not (published := Store(writer.path)).meters:
        return False
    stored = published.slices(1)[0].read(manifest.first, manifest.stop)[0]
    places = (readings.seconds - start) // grid.step - readings.ends
    inside = (places >= 0) & (places < len(stored))
    old, new = stored[places[inside]], readings.first_series()[inside]
    telling = ~np.isnan(old) & (new != 0)
    return bool(telling.any() and np.mean(old[telling] == new[telling]) >= 0.9)
