"""Ingesting small files and reading them back."""

import io
import zipfile

import pandas as pd

from dkernel import ingest, open_store
from dkernel.store.files.arrays import read_array
from dkernel.store.manifest import Manifest


def put(folder, content, name="in.csv", **options):
    """Write a file and ingest it into ``folder/s.zarr``."""
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ingest(folder / name, folder / "s.zarr", **options)


def stored(folder):
    """The loads of ``folder/s.zarr``, a column a meter, indexed by UTC."""
    load = open_store(folder / "s.zarr")["load"]
    return pd.DataFrame(load.compute(scheduler="synchronous").values.T, load.time.values, load.meter.values.tolist())


def said(result):
    """All the notes."""
    return "\n".join(note for notes in result.notes.values() for note in notes)


def series_text(start, step, values, head="time,a"):
    """A table of one series."""
    times = pd.date_range(start, periods=len(values), freq=step)
    return "".join([f"{head}\n", *(f"{time},{value}\n" for time, value in zip(times, values, strict=True))])


def covariate(folder, name):
    """All values of a covariate in ``folder/s.zarr`` as ``site, issued, time, value``, with times in UTC."""
    own, rows = Manifest.read(folder / "s.zarr").covariates[name], []
    for arrays, columns in zip(own.tables, (["time"], ["site", "time"], ["site", "issued", "time"]), strict=True):
        rows += [
            pd.DataFrame(read_array(folder / "s.zarr" / a)[0].T, columns=[*columns, "value"]) for a in arrays.values()
        ]
    found = pd.concat(rows).reindex(columns=["site", "issued", "time", "value"]).astype(float)
    found["site"] = found["site"].map(dict(enumerate(own.sites)))
    found[["issued", "time"]] = found[["issued", "time"]].apply(pd.to_datetime, unit="s")
    return found.sort_values(["site", "issued", "time"], na_position="first", ignore_index=True)


def warned(result):
    """All the warnings."""
    return "\n".join(doubt for doubts in result.warnings.values() for doubt in doubts)


def table_text(columns, start="2024-01-15", step="1h"):
    """A wide table of these columns."""
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range(start, periods=len(frame), freq=step, name="time")).to_csv()


def zipped(members):
    """An archive of these texts."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()
