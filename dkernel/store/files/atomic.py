"""Writing so that a kill at any moment leaves the old state or the new."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_DRAFT = ".draft-"
_VOLATILE, _VOLATILE_DEPTH = ".volatile", 4
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


@contextmanager
def draft(target: Path, suffix: str | None = None, *, durable: bool = True) -> Iterator[Path]:
    """A path to write a file or a folder at, which becomes `target` once it is whole and on disk.

    A file replaces an older one. If a folder of that name is there already it is kept: folders are
    named for their content, and a task may run twice. The path has the `suffix`, by default the target's.
    What no later run will read need not be `durable` through a power cut, nor need what `make_volatile` covers.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    durable = durable and not any((folder / _VOLATILE).exists() for folder in target.parents[:_VOLATILE_DEPTH])
    path = draft_name(target if suffix is None else target.with_suffix(suffix))
    try:
        yield path
        if durable:
            _sync_all(path)
        try:
            path.replace(target)
        except OSError:
            if not (path.is_dir() and target.is_dir()):
                raise
        if durable:
            _sync(target.parent)
    finally:
        _delete(path)


def make_volatile(folder: Path) -> None:
    """Stop waiting for the disk in a folder that only this machine writes to. It is then trusted until a restart."""
    if _BOOT_ID.exists():
        with draft(folder / _VOLATILE) as path:
            path.write_bytes(_BOOT_ID.read_bytes())


def recover_volatile(folder: Path) -> None:
    """Undo `make_volatile`: bring the folder onto the disk, or discard it if a restart may have lost a part of it."""
    if not (mark := folder / _VOLATILE).exists():
        return
    if _BOOT_ID.exists() and mark.read_bytes() == _BOOT_ID.read_bytes():
        _sync_all(folder)
        mark.unlink()
    else:
        discard(folder)


def write_json(target: Path, content: Any) -> None:
    """Replace `target` in one step."""
    with draft(target) as path:
        path.write_text(json.dumps(content, indent=1), encoding="utf-8")


def duplicate(source: Path, target: Path) -> None:
    """Copy a folder whose files never change, by hard links where the file system has them."""
    with draft(target) as path:
        _link(source, path)


def discard(path: Path) -> None:
    """Delete a file or folder in one step, so that no reader finds half of it."""
    if path.exists():
        _delete(path.replace(draft_name(path)))


def clear_drafts(folder: Path) -> None:
    """Delete what killed writers left in `folder`. Only for the holder of its lock."""
    for path in folder.glob(f"{_DRAFT}*"):
        _delete(path)


def is_draft(path: Path) -> bool:
    """Whether `path` is unfinished work."""
    return path.name.startswith(_DRAFT)


def _link(source: Path, target: Path) -> None:
    if source.is_dir():
        target.mkdir()
        for path in source.iterdir():
            if not is_draft(path):
                _link(path, target / path.name)
        return
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)


def draft_name(target: Path) -> Path:
    """A new name beside `target` for unfinished work, which `clear_drafts` deletes."""
    return target.with_name(f"{_DRAFT}{uuid.uuid4().hex[:12]}{target.suffix}")


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _sync_all(path: Path) -> None:
    for written in [*path.rglob("*"), path] if path.is_dir() else [path]:
        _sync(written)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some network file systems cannot sync a folder.
            raise
    finally:
        os.close(descriptor)
