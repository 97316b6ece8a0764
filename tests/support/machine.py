"""A `CBFS_HOME` driven through the `cbfs` command, as a user would."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from appliance.home.status import overview
from appliance.mounts import registry
from cbfs.errors import UnsentError
from cbfs.home.layout import Home
from mount.kernel import mountpoint
from tests.support import forking
from tests.support.grid import write_parameters
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
COMMAND_TIMEOUT = 120
_COMMAND = [sys.executable, "-m", "appliance.cli"]
_VARIABLES = {"PYTHONPATH": str(ROOT), "PYTHON_KEYRING_BACKEND": "keyring.backends.null.Keyring"}
_serials = itertools.count(1)
forking.install()


def run(command, *, expect=0, **options):
    options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
    options.setdefault("timeout", COMMAND_TIMEOUT)
    result = subprocess.run(command, capture_output=True, check=False, **options)
    assert b"Traceback" not in result.stderr, result.stderr.decode()
    assert expect is None or result.returncode == expect, (result.returncode, result.stderr.decode())
    return result


def shell(script, cwd, **options):
    names = {
        f"GIT_{role}_{field}": "test@example.org" for role in ("AUTHOR", "COMMITTER") for field in ("NAME", "EMAIL")
    }
    environment = {**os.environ, **names, "GIT_CONFIG_GLOBAL": os.devnull, "LC_ALL": "C"}
    return run(["bash", "-euo", "pipefail", "-c", script], cwd=cwd, env=environment, **options).stdout.decode()


def refused(number, action, *arguments):
    with pytest.raises(OSError, match=os.strerror(number)):
        action(*arguments)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def started_with(pid):
    """Its command line and its environment. A fork would show the fork server's, so it must have started AFRESH."""
    command, environment = (Path(f"/proc/{pid}/{name}").read_bytes() for name in ("cmdline", "environ"))
    assert b"fork_server" not in command
    return command + environment


def has_other_threads(pid):
    try:
        return len(os.listdir(f"/proc/{pid}/task")) > 1
    except (FileNotFoundError, ProcessLookupError):
        return False


def kill(*pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    wait_until(lambda: not any(map(is_alive, pids)))


class Machine:
    def __init__(self, directory, command=_COMMAND, parameters=None, **variables):
        self.directory = directory
        self.home = Home(directory / "home")
        self.command = list(command)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("CBFS_")}
        self.environment = inherited | _VARIABLES | {"CBFS_HOME": str(self.home.path), **variables}
        if self.command == _COMMAND:
            self.environment.setdefault(forking.VARIABLE, "1")
        if parameters:
            write_parameters(self.home, parameters)

    def __call__(self, *arguments, env=(), expect=0, **options):
        options = {"cwd": self.directory, "env": self.environment | dict(env), **options}
        return run([*self.command, *arguments], expect=expect, **options)

    def refusal(self, *arguments, code, **options):
        """The message of a command that must fail, in a line or two."""
        message = self(*arguments, expect=code, **options).stderr.decode()
        assert 1 <= len(message.splitlines()) <= 2, message
        return message

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def status(self):
        return overview(self.home)

    def new_volume(self, *options):
        name = f"volume-{next(_serials)}"
        self("volume", "create", name, *options)
        return name

    def mount(self, *options, volume="workspace", path=None, env=()):
        mount = Mount(self, path or self.directory / f"mount {next(_serials)}", volume, options, env)
        mount.attach()
        return mount

    def wipe_relays(self, *indices):
        for index in indices:
            shutil.rmtree(Path(self.status()["relays"][index]["data_dir"]) / "shards")

    @contextmanager
    def cluster_frozen(self):
        pid = self.status()["ledger"]["pid"]
        os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(pid, signal.SIGCONT)

    def kill_mounts(self):
        for mount in self.status()["mounts"]:
            kill(*mount["pids"])
        for path, kind in mountpoint.mounted_filesystems().items():
            if kind == mountpoint.FILESYSTEM_TYPE and any(
                record.path == str(path) for record in registry.records(self.home)
            ):
                mountpoint.detach(path, lazily=True)

    @contextmanager
    def watched(self, seconds=170):
        """A call into a stuck mount ignores signals, so the only timeout that works is to kill the mount."""
        timer = threading.Timer(seconds, self.kill_mounts)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self.kill_mounts()

    def take_logs(self):
        logs = list(self.home.logs.glob("*.log"))
        text = "".join(log.read_text(errors="replace") for log in logs)
        for log in logs:
            log.write_text("")
        return text


class Mount(os.PathLike):
    def __init__(self, machine, path, volume, options, env=()):
        self.machine, self.path, self.volume, self.options, self.env = machine, path, volume, options, env

    def __fspath__(self):
        return str(self.path)

    def __truediv__(self, name):
        return self.path / name

    def attach(self):
        """A second mount stands for another machine, so by default it takes nothing from the first one's cache."""
        env = {"CBFS_CACHE_SHARING": "off", **dict(self.env)}
        return self.machine("mount", self.path, "--volume", self.volume, *self.options, env=env)

    def status(self):
        return self._ask("status")

    @property
    def cache(self):
        return Path(registry.holding(self.machine.home, self.path).cache_dir)

    def _ask(self, operation, timeout=60):
        return registry.holding(self.machine.home, self.path).daemon.call(operation, COMMAND_TIMEOUT, timeout=timeout)

    def commit(self, timeout=60):
        """This mount's changes alone, where `cbfs commit` would publish every mount's."""
        return self._ask("commit", timeout)

    def begin_commit(self):
        """With the cluster frozen: leaves the changes so far on their way."""
        with pytest.raises(UnsentError):
            self.commit(timeout=0.3)

    def pull(self):
        return self._ask("pull")

    def unmount(self, *options, **keywords):
        return self.machine("unmount", self.path, *options, **keywords)

    def go_cold(self):
        """Commits, and mounts again with an empty cache."""
        cache = self.cache
        self.unmount()
        shutil.rmtree(cache)
        self.env = {**dict(self.env), "CBFS_CACHE_SHARING": "off"}
        self.attach()

    def kill(self):
        """A process is a zombie before its other threads have ended, and the mount answers until they have."""
        pids = self.status()["pids"]
        kill(*pids)
        wait_until(lambda: not any(map(has_other_threads, pids)))

    def shell(self, script, **options):
        return shell(script, self.path, **options)
