import os
import sys

import pytest

from dkernel.store.files.atomic import duplicate, make_volatile, recover_volatile, write_json

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems name no boot, and always wait")


@pytest.fixture
def synced(monkeypatch):
    inodes = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: inodes.add(os.fstat(descriptor).st_ino))
    return inodes


@pytest.mark.parametrize("step", [recover_volatile, lambda work: duplicate(work / "model", work.parent / "published")])
def test_volatile_work_reaches_the_disk_when_it_is_resumed_or_published(tmp_path, synced, step):
    make_volatile(tmp_path / "work")
    write_json(file := tmp_path / "work" / "model" / "a.json", 1)
    assert file.stat().st_ino not in synced
    step(tmp_path / "work")
    assert file.stat().st_ino in synced


def test_volatile_work_is_not_trusted_after_a_restart(tmp_path):
    make_volatile(work := tmp_path / "work")
    (work / ".volatile").write_text("another boot")
    recover_volatile(work)
    assert not work.exists()
