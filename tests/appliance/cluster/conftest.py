import re
import signal
import subprocess
import urllib.request

import pytest

from tests.support.forking import AFRESH
from tests.support.waiting import wait_until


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
        self._machine, self.role = machine, role
        settings = {"data_dir": name, "listen": "127.0.0.3:0", **settings}
        self.config.write_text("".join(f'{key} = "{value}"\n' for key, value in settings.items()))

    def start(self, env):
        command = [*self._machine.command, self.role, "serve", "--config", self.config]
        with self.log.open("wb") as log:
            self._process = subprocess.Popen(command, env=self._machine.environment | env, stderr=log)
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
    """The first server of each role starts afresh."""
    host, servers = new_machine(), []

    def start(role, **settings):
        env = {} if any(server.role == role for server in servers) else AFRESH
        servers.append(Server(host, role, f"{role}-{len(servers)}", settings).start(env))
        return servers[-1]

    start.host = host
    yield start
    for server in servers:
        server.ask_to_stop()
    assert [server.exit_status() for server in servers] == [0] * len(servers)
    for server in servers:
        assert " ERROR " not in server.log.read_text(), server.log.read_text()
    assert not host.home.path.exists()
