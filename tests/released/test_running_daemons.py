"""Daemons of a release can still be running when its files are replaced."""

import signal
import subprocess
import sys
from typing import get_args

import pytest

from appliance.processes import startup
from cbfs import locks
from cbfs.codec import encode
from cbfs.errors import UnavailableError
from cbfs.home.layout import Home
from mount.sync import protocol
from mount.sync.protocol import Answer, Done, Failure


@pytest.mark.parametrize(
    ("union", "released"),
    [
        (protocol.Request, ["Hello", "Probe", "Pull", "Publish", "Read", "Locate", "Prefetch", "Trim", "Verified"]),
        (protocol.Reply, ["Welcome", "Outcome", "Data", "Done", "Failure"]),
    ],
)
def test_the_sync_workers_messages_keep_their_tags(union, released):
    assert [kind.__name__ for kind in get_args(union)][: len(released)] == released


def test_a_new_sync_worker_answers_in_the_bytes_that_a_released_mount_reads():
    assert encode(Answer(7, Done())).hex() == "0700000003000000"
    failure = "070000000400000001000000000000006301000000000000006d01"
    assert encode(Answer(7, Failure("c", "m", not_committed=True))).hex() == failure


@pytest.fixture
def home(tmp_path):
    home = Home(tmp_path)
    home.prepare()
    return home


@pytest.fixture
def childless_supervisor(home):
    """It holds the key agent's lock, and nothing listens at the socket."""
    code = "import sys; from cbfs import locks; locks.acquire(sys.argv[1]); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", code, home.key_agent.lock]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process


def test_a_supervisor_that_cannot_restart_its_child_can_be_stopped(home, childless_supervisor, monkeypatch):
    monkeypatch.setattr(startup, "_RESTART_TIMEOUT", 0)
    with pytest.raises(UnavailableError, match=r"keeps failing.*cbfs down"):
        startup.ensure_up(home)
    assert startup.stop(home, "agent")
    assert childless_supervisor.wait() == -signal.SIGTERM
    assert not home.key_agent.is_running()


def test_a_process_that_a_lock_names_and_that_does_not_have_it_gets_no_signal(home, childless_supervisor):
    home.embedded_cluster.lock.write_text(str(childless_supervisor.pid))
    locks.signal_holder(home.embedded_cluster.lock, signal.SIGTERM)
    childless_supervisor.stdin.close()
    assert childless_supervisor.wait() == 0
