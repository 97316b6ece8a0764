import contextlib
import gc
import logging
import os
import re
import signal
import subprocess
import urllib.request

import pytest
from click.testing import CliRunner

from appliance import cli
from cbfs.errors import CbfsError, first_leaf
from tests.support.machine import Machine
from tests.support.waiting import wait_until

_IN_PROCESS = {
    "doctor",
    "down",
    "invite",
    "ledger",
    "pay",
    "recover",
    "relay",
    "retire",
    "status",
    "up",
    "verify",
    "volume",
}


@pytest.fixture(autouse=True)
def commands_in_process(monkeypatch):
    """Most of what a short command costs is its imports. Those that make keys or use real pipes still get a process."""
    in_subprocess, thresholds, logger = Machine.__call__, gc.get_threshold(), logging.getLogger("cbfs")
    level = logger.level

    def call(machine, *arguments, expect=0, **options):
        if arguments[0] not in _IN_PROCESS:
            return in_subprocess(machine, *arguments, expect=expect, **options)
        with contextlib.chdir(machine.directory):
            result = CliRunner().invoke(
                cli.cbfs, arguments, env=dict.fromkeys(os.environ) | machine.environment, standalone_mode=False
            )
        code, stderr = result.return_value or 0, result.stderr_bytes
        if result.exception:
            if not isinstance(error := first_leaf(result.exception), CbfsError):
                raise result.exception
            code, stderr = error.exit_code, stderr + f"cbfs: {error}\n".encode()
        assert expect in (None, code), (code, stderr)
        return subprocess.CompletedProcess(arguments, code, result.stdout_bytes, stderr)

    monkeypatch.setattr(Machine, "__call__", call)
    yield
    gc.unfreeze()
    gc.set_threshold(*thresholds)
    logger.setLevel(level)


@pytest.fixture
def token():
    """A release has 1.5 s, which a busy machine can miss."""

    def released(machine):
        command = ("run", "--no-mask", "--secret", "TOKEN", "--", "printenv", "TOKEN")
        return wait_until(lambda: machine(*command, expect=None).stdout).rstrip()

    return released


class Server:
    """`cbfs ROLE serve` on a host with no home of its own, set up by a file as an operator would."""

    def __init__(self, machine, role, name, settings):
        self.config, self.log = machine.directory / f"{name}.toml", machine.directory / f"{name}.log"
        self.directory = machine.directory / name
        self._machine, self._role = machine, role
        settings = {"data_dir": name, "listen": "127.0.0.3:0", **settings}
        self.config.write_text("".join(f'{key} = "{value}"\n' for key, value in settings.items()))

    def start(self):
        command = [*self._machine.command, self._role, "serve", "--config", self.config]
        with self.log.open("wb") as log:
            self._process = subprocess.Popen(command, env=self._machine.environment, stderr=log)
        return self

    def wait(self):
        wait_until(lambda: " is serving" in self.log.read_text() or self._process.poll() is not None)
        assert self._process.poll() is None, self.log.read_text()
        return self

    def metrics(self):
        url = re.search(r"http://127\.0\.0\.1:\d+/metrics", self.log.read_text())[0]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as answer:
            lines = answer.read().decode().splitlines()
        return {name: float(value) for name, _, value in (each.rpartition(" ") for each in lines if each[0] != "#")}

    def ask_to_stop(self):
        self._process.send_signal(signal.SIGTERM)

    def exit_status(self):
        try:
            return self._process.wait(30)
        finally:
            self._process.kill()


@pytest.fixture
def serve(new_machine):
    host, servers = new_machine(), []

    def start(role, **settings):
        servers.append(Server(host, role, f"{role}-{len(servers)}", settings).start())
        return servers[-1]

    start.host = host
    yield start
    for server in servers:
        server.ask_to_stop()
    assert [server.exit_status() for server in servers] == [0] * len(servers)
    for server in servers:
        assert " ERROR " not in server.log.read_text(), server.log.read_text()
    assert not host.home.path.exists()
