import pytest

from dkernel.solvers.memory import _cgroup_limits, available_bytes, check_fits


def test_more_than_the_machine_has_is_refused_with_the_cure():
    check_fits(1e6, "A small thing", "")
    with pytest.raises(MemoryError, match=r"A large thing needs 1,000,000.00 GB.* Shrink it\.$"):
        check_fits(1e15, "A large thing", "Shrink it.")


def test_slurm_memory_by_the_cpu_counts_every_cpu(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert available_bytes() == 0


def test_limits_of_parent_cgroups_count_in_both_versions(tmp_path):
    files = {
        "self": "0::/job/step\n4:memory:/old\n3:cpu:/job\n",
        "job/step/memory.max": "max\n",
        "job/memory.max": "1000\n",
        "memory/old/memory.limit_in_bytes": "2000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_cgroup_limits(tmp_path / "self", tmp_path)) == [1000, 2000]
