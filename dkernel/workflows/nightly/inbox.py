"""The folder where new files arrive. Each is ingested and moved to ``done``, or to ``held`` or ``rejected``."""

import json
import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatch
from itertools import count
from pathlib import Path
from typing import Any

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError, RunError, describe
from dkernel.job.schema import Job
from dkernel.readers.containers.archives import unpack
from dkernel.readers.containers.formats import open_tables
from dkernel.readers.containers.sources import find_files
from dkernel.readers.layout.columns import find_layout
from dkernel.readers.options import ReadOptions
from dkernel.store.files.arrays import is_group
from dkernel.store.files.atomic import write_json
from dkernel.store.files.lock import Busy, locked
from dkernel.store.manifest import Manifest
from dkernel.store.reader import Store
from dkernel.store.writer import Writer
from dkernel.workflows.ingest.command import Where, ingest_files, read_options, similar_ids
from dkernel.workflows.nightly.holding import (
    Held,
    StillArriving,
    Vetting,
    being_written,
    check_last_line,
    check_quiet,
)

logger = logging.getLogger(__name__)

DONE, _REJECTED, _HELD, _ACCEPT = "done", "rejected", "held", "accept"
_REASON = ".reason.txt"
_NOT_DATA = (_REASON, ".part", ".partial", ".filepart", ".tmp", ".crdownload")
_LARGE_BYTES = 2**25  # A smaller file does not wait for workers.


def waiting(job: Job) -> list[Path]:
    """The files in the inbox, oldest first, so that a correction comes after what it corrects."""
    inbox, files = job.nightly.inbox, []
    if any(path.is_relative_to(inbox) or inbox.is_relative_to(path) for path in (job.store, job.output)):
        raise InputError(f"nightly.inbox must be a folder of its own, apart from the store and the output: {inbox}.")
    for folder, children, names in os.walk(inbox):
        ours = (DONE, _REJECTED, _HELD) if Path(folder) == inbox else ()
        children[:] = [name for name in children if not name.startswith(".") and name not in ours]
        files += [Path(folder, name) for name in names if name[0] != "." and not name.endswith(_NOT_DATA)]
    return sorted(filter(Path.is_file, files), key=lambda path: (path.stat().st_mtime_ns, path))


def take_in(job: Job, files: list[Path], journal: Path, connect: Callable[[], Runner] = Runner) -> list[str]:
    """Ingest `files` one by one, add what became of each to `journal`, and return those left for still arriving.

    A file is moved last, and ingesting it again changes nothing, so a kill at any point loses none.
    Large files are read by the runner that `connect` gives.
    """
    inbox, entries = job.nightly.inbox, {entry["kept_as"]: entry for entry in read_journal(journal)}
    with locked(inbox, "nightly"):
        vetting, is_open, arriving = Vetting.of(job), being_written(files), []
        for path in filter(Path.exists, files):
            is_accepted = path.parent.is_relative_to(inbox / _ACCEPT)
            name = path.relative_to(inbox / _ACCEPT if is_accepted else inbox)
            try:
                if path in is_open:
                    raise StillArriving
                outcome = _ingest(job, path, _options(job, path, name), None if is_accepted else vetting, connect)
            except StillArriving:
                arriving.append(str(name))
                continue
            if outcome.get("as") == "meters" or is_accepted:
                vetting = Vetting.of(job)
            folder = _HELD if outcome.get("held") else _REJECTED if "reason" in outcome else DONE
            target = _free_name(inbox / folder / name)
            if folder == _HELD:
                outcome["reason"] += f" To take it as it is, move it from {target} to {inbox / _ACCEPT / name}."
                (inbox / _ACCEPT / name).parent.mkdir(parents=True, exist_ok=True)
            entries.setdefault(str(target), {"file": str(name), "kept_as": str(target), **outcome})
            write_json(journal, list(entries.values()))
            target.parent.mkdir(parents=True, exist_ok=True)
            if "reason" in outcome:
                logger.warning("Set aside %r: %s", str(name), outcome["reason"])
                note = target.with_name(f"{target.name}{_REASON}")
                note.write_text(f"{outcome['reason']}\n", encoding="utf-8", errors="replace")
            path.rename(target)
            if folder == DONE and job.nightly.prune_inbox_after and not target.is_symlink():
                with suppress(PermissionError):  # Another user's file ages from when it was written.
                    os.utime(target)
    return arriving


def read_journal(journal: Path) -> list[dict[str, Any]]:
    """What became of the files that were taken in since the last summary."""
    return json.loads(journal.read_bytes()) if journal.exists() else []


def _ingest(
    job: Job, path: Path, flags: dict[str, Any], vetting: Vetting | None, connect: Callable[[], Runner]
) -> dict[str, Any]:
    """What became of one file. With no `vetting` it has been accepted, and is not held back."""
    before, options, outcome = path.stat(), read_options(flags), dict[str, Any]()
    where = Where(connect() if before.st_size >= _LARGE_BYTES else None)

    def vet(writer: Writer, notes: list[str]) -> None:
        check_quiet(path, before)
        if vetting:
            vetting.check(writer, notes, is_unterminated)
        if writer.span:
            outcome["start"] = writer.grid.time(writer.span[0]).isoformat()
        if similar := similar_ids(writer):
            outcome["similar_ids"] = similar

    try:
        is_unterminated = vetting is not None and check_last_line(path)
        result = ingest_files([path], job.store, options, vet, arrived=_arrival(job, before), where=where)
    except (Busy, MemoryError, RunError, StillArriving):
        raise
    except Exception as error:  # Whatever is wrong with one file must not stop the rest.
        if isinstance(error, OSError) and error.errno and error.filename != str(path):
            raise
        reason = str(error) if isinstance(error, InputError | Held) else describe(error)
        if isinstance(error, InputError) and (not reason.startswith(str(path)) or f"{job.store}/" in reason):
            raise  # The store or the rule is at fault, and the file should be tried again.
        check_quiet(path, before)
        held = {"held": True} if isinstance(error, Held) else {}
        return {"as": flags["role"] or "load", "reason": reason.removeprefix(f"{path}: "), **held}
    if doubts := [doubt for own in result.warnings.values() for doubt in own]:
        outcome["warnings"] = doubts
    return (
        {"as": result.role}
        | outcome
        | {name: getattr(result, name) for name in ("added", "corrected", "unchanged", "skipped", "conflicts")}
    )


def _arrival(job: Job, status: os.stat_result) -> float:
    """When a file came: its modification time, unless that lies ahead, or is older than the store's readings."""
    manifest, now = Manifest.read(job.store) if is_group(job.store) else Manifest(), time.time()
    return status.st_mtime if manifest.grid and manifest.grid.seconds(manifest.first) < status.st_mtime < now else now


def _options(job: Job, path: Path, name: Path) -> dict[str, Any]:
    """The arguments of `ingest` for a file: those of the first rule that matches."""
    rules = (rule for rule in job.nightly.files if any(fnmatch(n, rule["match"]) for n in (name.as_posix(), name.name)))
    options = {key: value for key, value in next(rules, {}).items() if key != "match"}
    role = options.pop("as", None) or _evident_role(job, path, name)
    return options | {"role": role}


def _evident_role(job: Job, path: Path, name: Path) -> str | None:
    """Weather that was taken for loads would become meters. With None, a layout that the store remembers decides."""
    if len(name.parts) > 1 and name.parts[0] in ("load", "covariates", "meters"):
        return name.parts[0]
    store = Store(job.store) if is_group(job.store) else None
    known = {
        "covariates": {*job.data.covariates, *(store.manifest.covariates if store else ())},
        "meters": {*job.data.group_by, *(store.attributes if store else ())},
    }
    # The ingest will say what is wrong with a file that cannot be read.
    with suppress(Exception):
        options, sources = ReadOptions(role="covariates"), unpack(find_files([path])[0])
        table = next(open_tables(next(sources), options))  # An archive stays open while `sources` lives.
        columns = set(table.names)
        for role, names in known.items():
            if columns & names and len(columns - names) <= 1:
                return role
        # Weather exports also have columns of text, which never became covariates.
        if columns & known["covariates"]:
            values = {table.names[column] for column in find_layout(table, options).values}
            return "covariates" if values <= known["covariates"] else None
    return None


def _free_name(path: Path) -> Path:
    """`path`, numbered if a file of an earlier night had that name."""
    names = (path.with_stem(f"{path.stem}~{number}") if number > 1 else path for number in count(1))
    return next(name for name in names if not name.exists())
