import os
import re
import stat
import subprocess
import sys

import pytest

from appliance.mounts import registry
from cbfs.errors import InvalidError
from cbfs.home.layout import Home
from cbfs.local.daemon import Daemon
from tests.access.table import SOCKET_ANSWERS, SOCKETS
from tests.support.machine import ROOT, run
from tests.support.waiting import wait_until

# It opens the socket's file before it changes user, so the directories above cannot be what refuses it.
CALLER = """
import json, os, socket, sys
path, operation, uid = sys.argv[1:]
descriptor = os.open(path, os.O_PATH)
os.setuid(int(uid))
with socket.socket(socket.AF_UNIX) as connection:
    try:
        connection.connect(f"/proc/self/fd/{descriptor}")
    except PermissionError as error:
        sys.exit(print(error.strerror))
    try:
        connection.sendall(json.dumps({"version": 1, "operation": operation, "arguments": {}}).encode() + b"\\n")
    except BrokenPipeError:
        pass
    print(json.loads(connection.makefile().readline()).get("message", "answered"))
"""
NOBODY = 65534


def test_every_socket_has_a_row():
    packages = ("appliance", "cbfs", "cbfs_runner", "cbss_agent", "ledger", "mount", "relay")
    opening = re.compile(r"streams\.serve\b|lifecycle\.listening\(")
    found = [
        str(path.relative_to(ROOT))
        for package in packages
        for path in (ROOT / package).rglob("*.py")
        for _ in opening.findall(path.read_text())
    ]
    assert sorted(found) == sorted([*SOCKETS.values(), "appliance/processes/lifecycle.py"])


@pytest.fixture
def runner_socket(cbfs, tmp_path):
    log, directory = tmp_path / "runner.log", tmp_path / "runner"
    command = "runner", "serve", "--data-dir", directory, "--listen", "127.0.0.1:0", "--metrics", "off"
    with (
        log.open("w") as errors,
        subprocess.Popen([*cbfs.command, *command], env=cbfs.environment, stderr=errors) as process,
    ):
        try:
            wait_until(lambda: " is serving" in log.read_text())
            yield Home(directory / "work").socket("agent")
        finally:
            process.terminate()


def answer_to(uid, path, operation):
    return run([sys.executable, "-IS", "-c", CALLER, path, operation, str(uid)]).stdout.decode().strip()


@pytest.mark.slow
def test_each_socket_answers_its_own_user_and_no_other(cbfs, mount, runner_socket):
    sockets = {
        "agent": (cbfs.home.socket("agent"), "account"),
        "cluster": (cbfs.home.socket("cluster"), "status"),
        "mount": (cbfs.home.socket(registry.holding(cbfs.home, mount.path).name), "status"),
        "runner": (runner_socket, "account"),
    }
    assert sockets.keys() == SOCKETS.keys()
    for path, operation in sockets.values():
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert answer_to(os.geteuid(), path, operation) == SOCKET_ANSWERS["same_user"]
    for operation in ("mint_token", "sign_transaction", "unwrap_volume_key"):
        with pytest.raises(InvalidError, match="another release"):
            Daemon("the runner", runner_socket).call(operation, 60)
    if os.geteuid():
        pytest.skip("only root can call as another user")
    for name, (path, operation) in sockets.items():
        assert answer_to(NOBODY, path, operation) == SOCKET_ANSWERS["another_user"], name
        path.chmod(0o666)
        try:
            assert answer_to(NOBODY, path, operation) == SOCKET_ANSWERS["another_user_past_the_mode"], name
        finally:
            path.chmod(0o600)
