"""One server process on a host of its own, and the things that can befall it."""

import shutil
import signal
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bench.processes import Command, wait_until
from bench.survival.hosts import Host


@dataclass
class Server:
    host: Host
    directory: Path
    command: Command
    environment: Mapping[str, str]
    log: Path
    ready_line: bytes
    _process: subprocess.Popen[bytes] | None = None
    _log_start: int = 0

    @property
    def is_started(self) -> bool:
        return self._process is not None

    def launch(self) -> None:
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            command = [*self.host.prefix, *self.command]
            self._process = subprocess.Popen(
                command, env=self.environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def wait_until_ready(self) -> None:
        def is_ready() -> bool:
            self.check_alive()
            return self.ready_line in self.log.read_bytes()[self._log_start :]

        wait_until(is_ready)

    def start(self) -> None:
        self.launch()
        self.wait_until_ready()

    def check_alive(self) -> None:
        if self._process and self._process.poll() is not None:
            raise RuntimeError(f"{self.host.name} ended by itself: {self.log.read_text(errors='replace')[-3000:]}")

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def destroy(self) -> None:
        self.kill()
        shutil.rmtree(self.directory)

    def cut_off(self) -> None:
        self._set_reach("down", signal.SIGSTOP)

    def reconnect(self) -> None:
        self._set_reach("up", signal.SIGCONT)

    def _set_reach(self, link: str, stand_in: signal.Signals) -> None:
        """Loopback has no link to take down, and a stopped process is as silent."""
        if self.host.is_namespace:
            self.host.set_link(link)
        elif self._process:
            self._process.send_signal(stand_in)
