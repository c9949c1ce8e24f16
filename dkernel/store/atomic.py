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


@contextmanager
def draft(target: Path, suffix: str | None = None, *, durable: bool = True) -> Iterator[Path]:
    """A path to write a file or a folder at, which becomes `target` once it is whole and on disk.

    A file replaces an older one. If a folder of that name is there already it is kept: folders are
    named for their content, and a task may run twice. The path has the `suffix`, by default the target's.
    What no later run will read need not be `durable` through a power cut.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    path = draft_name(target if suffix is None else target.with_suffix(suffix))
    try:
        yield path
        if durable:
            for written in [*path.rglob("*"), path] if path.is_dir() else [path]:
                _sync(written)
        try:
            path.replace(target)
        except OSError:
            if not (path.is_dir() and target.is_dir()):
                raise
        if durable:
            _sync(target.parent)
    finally:
        _delete(path)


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


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some network file systems cannot sync a folder.
            raise
    finally:
        os.close(descriptor)
