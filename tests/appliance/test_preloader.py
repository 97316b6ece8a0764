"""Mounts that start as forks of the preloader."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from appliance.processes import preloader
from cbfs import locks
from cbfs.home.layout import Home
from tests.support.forking import AFRESH
from tests.support.machine import ROOT, is_alive, kill, run
from tests.support.waiting import wait_until

PRELOADING = """
import os, sys
from appliance.processes import preloader
from cbfs.home.layout import Home
import installed
preloader._CHECK_INTERVAL, preloader._IDLE_SECONDS = 0.02, float(os.environ["IDLE"])
first, home = os.getpid(), Home(".")
def is_in_use():
    with open("checks", "a") as checks:
        checks.write(".")
    return os.path.exists("in use")
preloader.start(home, lambda: None, is_in_use)
if os.getpid() != first:
    print(os.environ["WORD"], "IDLE" in os.environ, sys.stdin.read(), os.getsid(0) == os.getpid())
    print("logged", file=sys.stderr)
"""
CALLING = """
import os, socket
from appliance.processes import preloader
from cbfs.home.layout import Home
if connection := preloader.request_fork(Home("."), 2, dict(os.environ)):
    connection.sendall(b"options")
    connection.shutdown(socket.SHUT_WR)
    print(connection.makefile().read(), end="")
"""


def preloader_of(home):
    return 0 if locks.is_free(lock := home.lock(preloader.NAME)) else locks.holder_of(lock)


class Preloading:
    """A preloader whose forks say what they were given."""

    def __init__(self, directory):
        self.home = Home(directory)
        self.home.prepare()
        (directory / "installed.py").write_text("")

    def _python(self, code, variables, prefix=()):
        environment = os.environ | {"PYTHONPATH": str(ROOT), **variables}
        return run([*prefix, sys.executable, "-c", code], cwd=self.home.path, env=environment)

    def start(self, **variables):
        self._python(PRELOADING, {"IDLE": "60", **variables})
        wait_until(self.home.socket(preloader.NAME).exists)

    def call(self, *prefix, **variables):
        result = self._python(CALLING, {"WORD": "mine", **variables}, prefix)
        return result.stdout.decode(), result.stderr.decode()

    def has_ended(self):
        return not preloader_of(self.home)


@pytest.fixture
def preloading(tmp_path):
    yield (made := Preloading(tmp_path))
    preloader.stop(made.home)


def test_each_fork_has_its_callers_environment_input_and_log_and_a_session_of_its_own(preloading):
    preloading.start()
    for word in ("one", "two"):
        assert preloading.call(WORD=word) == (f"{word} False options True\n", "logged\n")
    children = Path("/proc/{0}/task/{0}/children".format(preloader_of(preloading.home)))
    wait_until(lambda: not children.read_text())


@pytest.mark.parametrize(
    "prefix",
    ["nice", "prlimit --nofile=99", "setpriv --no-new-privs", "unshare --map-root-user --mount", "env PYTHONUTF8=1"],
)
def test_a_caller_whose_own_child_would_differ_gets_no_fork(preloading, prefix):
    if subprocess.run([*prefix.split(), "true"], capture_output=True, check=False).returncode:
        pytest.skip(f"{prefix} does not work here")
    preloading.start()
    assert preloading.call(*prefix.split()) == ("", "")
    wait_until(preloading.has_ended)


def test_it_ends_instead_of_running_code_that_has_been_replaced(preloading):
    preloading.start()
    assert preloading.call()[0]
    (preloading.home.path / "installed.py").write_text("is_new = True")
    assert preloading.call() == ("", "")
    wait_until(preloading.has_ended)


@pytest.mark.parametrize("request_bytes", [b"", b"short", bytes(1000)])
def test_it_forks_for_no_malformed_request(preloading, request_bytes, monkeypatch):
    preloading.start()
    monkeypatch.chdir(preloading.home.run)
    with socket.socket(socket.AF_UNIX) as connection:
        wait_until(lambda: connection.connect_ex(f"{preloader.NAME}.sock") == 0)
        connection.sendall(request_bytes)
    wait_until(preloading.has_ended)
    assert preloading.home.log(preloader.NAME).read_text() == ""


def test_it_ends_when_it_has_been_out_of_use(preloading):
    (in_use := preloading.home.path / "in use").touch()
    preloading.start(IDLE="0.2")
    checks = preloading.home.path / "checks"
    wait_until(lambda: checks.exists() and len(checks.read_text()) > 15)
    assert preloading.call()[0]
    in_use.unlink()
    wait_until(preloading.has_ended)
    assert not preloading.home.socket(preloader.NAME).exists()


def test_mounts_start_from_it_and_outlive_it_and_down_ends_it(new_machine):
    def auxiliary_vector(pid):
        """It holds addresses that each new program gets at random, and that a fork keeps."""
        return Path(f"/proc/{pid}/auxv").read_bytes()

    cbfs = new_machine()
    assert "on or off" in cbfs.refusal("mount", "m", env={"CBFS_PRELOAD": "0"}, code=2)
    cbfs.mount(env={"CBFS_PRELOAD": "off"})
    assert not preloader_of(cbfs.home)
    first, second = (cbfs.mount(env=AFRESH) for _ in range(2))
    pids = [preloader_of(cbfs.home), *first.status()["pids"], *second.status()["pids"]]
    assert len(set(pids)) == 5
    assert len(set(map(auxiliary_vector, pids))) == 1
    assert len({os.readlink(f"/proc/{pid}/fd/2") for pid in pids}) == 3

    first.kill()
    kill(pids[0])
    (second / "file").write_text("from a fork")
    second.commit()
    os.kill(pids[-1], signal.SIGKILL)
    wait_until(lambda: second.status()["pids"][1] != pids[-1])
    (second / "file").write_text("from a new worker")
    second.commit()

    first.attach()
    assert (first / "file").read_text() == "from a new worker"
    successor = preloader_of(cbfs.home)
    assert is_alive(successor)
    cbfs("down")
    wait_until(lambda: not is_alive(successor))
