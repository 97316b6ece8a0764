"""What a home gathers over months, and commands that meet a slow neighbour."""

import os
import signal
import subprocess
import sys

import pytest

from appliance.mounts import runner_mounts
from appliance.processes import launch, startup
from cbfs import locks
from cbfs.errors import UnavailableError
from cbfs.home.layout import Home
from tests.support.machine import ROOT
from tests.support.waiting import wait_until

MEBIBYTE = 2**20


def test_a_running_daemons_log_is_rotated_and_ended_mounts_logs_are_pruned(new_machine):
    cbfs = new_machine()
    cbfs.home.prepare()
    ended = [cbfs.home.log(f"mount-{age:016x}") for age in range(80)]
    for age, log in enumerate(ended):
        log.write_text("old\n")
        os.utime(log, (0, 10**9 - age))
    held = locks.acquire(cbfs.home.lock(ended[-1].stem))
    mount = cbfs.mount()
    os.close(held)
    assert [log for log in ended if log.exists()] == [*ended[:64], ended[-1]]

    pids = [mount.status()["pids"][-1], cbfs.status()["ledger"]["pid"], cbfs.json("auth", "status")["pid"]]
    for pid in pids:
        with open(f"/proc/{pid}/fd/2", "ab") as stderr:
            stderr.write(b"noise\n" * (2 * MEBIBYTE) + b"last\n")
    wait_until(lambda: all(os.stat(f"/proc/{pid}/fd/2").st_size < MEBIBYTE for pid in pids))
    wait_until(lambda: sum(b"last\n" in log.read_bytes()[-MEBIBYTE:] for log in cbfs.home.logs.glob("*.log.1")) == 3)
    assert all(log.stat().st_size <= 9 * MEBIBYTE for log in cbfs.home.logs.iterdir())


def test_a_command_waits_its_turn_while_the_other_works_and_not_once_it_is_stopped(tmp_path, monkeypatch):
    home = Home(tmp_path)
    home.prepare()
    script = (
        "import sys, time; from cbfs import locks; locks.acquire(sys.argv[1]); print(flush=True)\n"
        "for _ in range(100): time.sleep(0.01)"
    )
    monkeypatch.setattr(startup, "_COMMAND_LOCK_TIMEOUT", 0.5)
    command = [sys.executable, "-c", script, home.lock("startup")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as working:
        working.stdout.readline()
        with startup.command_lock(home):
            assert working.wait(30) == 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as stopped:
        stopped.stdout.readline()
        stopped.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(UnavailableError, match=f"process {stopped.pid}"), startup.command_lock(home):
                pass
        finally:
            stopped.kill()


def test_a_daemon_that_starts_slowly_is_waited_for(tmp_path, monkeypatch):
    script = (
        "import os, time; from appliance.processes import supervisor; supervisor._HEARTBEAT_INTERVAL = 0.02\n"
        "report = supervisor.StartupReport()\n"
        "supervisor.run_reporting(lambda: (time.sleep(1.5), report.ready()), report)"
    )
    (home := Home(tmp_path)).prepare()
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(launch, "command", lambda *_: [sys.executable, "-c", script])
    monkeypatch.setattr(launch, "_START_TIMEOUT", 1)
    started = launch.Launch(home, "mount", "slow", {})
    started.wait()
    assert started._process.returncode == 0


def test_a_jobs_directory_goes_however_deep_it_is(tmp_path):
    subprocess.run(["mkdir", "-p", "job/" + "d/" * 1500], cwd=tmp_path, check=True)
    (tmp_path / "kept").mkdir()
    (tmp_path / "job/link").symlink_to(tmp_path / "kept")
    (tmp_path / "job/d").chmod(0)
    try:
        runner_mounts._dismantle(tmp_path / "job", [])
        assert os.listdir(tmp_path) == ["kept"]
    finally:
        subprocess.run(["rm", "-rf", tmp_path / "job"], check=False)
