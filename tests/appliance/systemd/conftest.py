import os
import socket
import subprocess

import pytest


class Supervisor:
    """The part of systemd that a service sees: a datagram socket, and the variables that name it."""

    def __init__(self, name):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(name.replace("@", "\0", 1) if name.startswith("@") else name)
        self.socket.settimeout(60)
        self.variables = {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "200000"}
        self.processes = []

    def start(self, command, environment, **options):
        options = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True} | options
        self.processes.append(subprocess.Popen(command, env=self.variables | environment, **options))
        return self.processes[-1]

    def expect(self, start):
        """Skips to the next message that starts so."""
        for _ in range(600):
            if (message := self.socket.recv(4096).decode()).startswith(start):
                return message
        raise AssertionError(f"{start} never came")

    def close(self):
        for process in self.processes:
            process.kill()
            process.communicate(timeout=30)
        self.socket.close()


@pytest.fixture
def supervisor(request, tmp_path_factory):
    is_abstract = getattr(request, "param", "") == "abstract"
    made = Supervisor(f"@cbfs-test-{os.urandom(8).hex()}" if is_abstract else str(tmp_path_factory.mktemp("n") / "s"))
    yield made
    made.close()
