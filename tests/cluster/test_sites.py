"""What differs from site to site, as far as it can be tested without SLURM."""

import os
import socket
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from cryptography import x509

from dkernel import InputError
from dkernel.cluster import certificates, network, node
from dkernel.cluster.daily import next_run
from dkernel.cluster.hub import hub
from dkernel.cluster.kinds.local import Local
from dkernel.cluster.schedule import record, record_path, schedules
from dkernel.errors import RunError
from dkernel.store.files.atomic import write_json
from dkernel.store.files.bundle import read_bundle, write_bundle


@pytest.mark.parametrize("zone", ["Europe/London", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("daily", ["00:15", "01:30", "02:15", "23:30"])
@pytest.mark.parametrize("clock_error", [-120, 0, 3700])
def test_a_daily_job_runs_once_on_every_day_of_a_year(zone, daily, clock_error):
    """Each run books the next, though its node's clock is behind or it starts late."""
    moment, runs = datetime(2025, 1, 1, tzinfo=ZoneInfo(zone)).timestamp() - 901 - clock_error, []
    for _ in range(365):
        moment = next_run(daily, zone, moment + clock_error + 900)
        runs.append(datetime.fromtimestamp(moment, ZoneInfo(zone)))
    assert [run.timetuple().tm_yday for run in runs] == list(range(1, 366))
    assert sum(f"{run:%H:%M}" != daily for run in runs) <= 1  # where the clocks skip it


def test_the_next_run_is_in_the_schedules_zone_whatever_the_nodes():
    now = datetime.now(ZoneInfo("Asia/Tokyo"))
    for minutes, days in ((2, 1), (120, 0)):  # A run that begins two minutes early is that day's.
        due = (now + timedelta(minutes=minutes)).replace(second=0, microsecond=0)
        command = [sys.executable, "-m", "dkernel.cluster.daily", f"{due:%H:%M}", "Asia/Tokyo"]
        begin = subprocess.check_output(command, text=True, env=os.environ | {"TZ": "UTC"}).strip()
        assert datetime.fromisoformat(begin).replace(tzinfo=UTC) == due + timedelta(days=days)


def test_a_schedule_that_cannot_be_looked_up_is_not_said_to_have_ended(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert schedules(tmp_path) == []
    write_json(record_path(tmp_path, "nightly"), record("nightly", "2:30", "", "name"))
    [found] = schedules(tmp_path)
    assert (found.state, found.has_ended) == ("unknown", False)
    assert "no SLURM here" in found.message


def test_automatic_memory_is_the_jobs_divided_by_the_workers(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "700")
    with Local(workers=1).start() as client:
        assert [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()] == [700 * 2**20]


def test_a_node_whose_clock_is_hours_behind_accepts_the_certificate_and_one_further_out_says_why(tmp_path, monkeypatch):
    with hub(str(tmp_path), None, {"host": "127.0.0.1"}) as started:
        certificate = x509.load_pem_x509_certificate((started.folder / "cert.pem").read_bytes())
        assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(hours=26)
        assert node.worker_arguments(started.folder, "127.0.0.1", None) == ["--host=127.0.0.1"]

        class Behind(datetime):
            @classmethod
            def now(cls, zone):
                return datetime.now(zone) - timedelta(days=30)

        monkeypatch.setattr(certificates, "datetime", Behind)
        with pytest.raises(RunError, match="set the clocks"):
            node.worker_arguments(started.folder, None, None)


def test_a_node_that_cannot_see_the_certificates_names_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(node, "NFS_SECONDS", 0.1)
    with pytest.raises(RunError, match="Set shared_temp_directory"):
        node.worker_arguments(tmp_path, None, None)


def test_a_bundle_that_comes_into_sight_late_is_waited_for_in_a_job(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    write_bundle(tmp_path / "hidden", {"a": 1})
    threading.Timer(0.3, (tmp_path / "hidden").rename, [tmp_path / "bundle"]).start()
    assert read_bundle(tmp_path / "bundle") == {"a": 1}


def test_a_host_named_loopback_with_no_route_to_the_nodes_is_refused(monkeypatch):
    def unreachable(host):
        raise OSError(101, "Network is unreachable")

    monkeypatch.setattr(socket, "gethostname", lambda: "localhost")
    monkeypatch.setattr(network, "address_towards", unreachable)
    monkeypatch.setattr(network.slurm, "nodes", lambda: {"localhost": "localhost"})
    assert network.own_address() == "127.0.0.1"
    monkeypatch.setattr(network.slurm, "nodes", lambda: {"localhost": "localhost", "n2": "n2"})
    with pytest.raises(InputError, match=r"no route to n2.*Set interface"):
        network.own_address()
