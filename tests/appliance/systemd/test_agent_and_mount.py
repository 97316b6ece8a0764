import os
import signal

import pytest

from cbfs.errors import InvalidError
from cbfs.home.credentials import find_passphrase
from tests.support.forking import AFRESH
from tests.support.machine import started_with


def start(supervisor, machine, *arguments, **variables):
    return supervisor.start([*machine.command, *arguments], machine.environment | variables)


def is_up(machine):
    return [daemon.is_running() for daemon in (machine.home.key_agent, machine.home.embedded_cluster)]


def test_the_agent_sets_up_a_home_serves_commands_and_takes_its_cluster_down(new_machine, supervisor, tmp_path):
    machine = new_machine()
    (tmp_path / "passphrase").write_text("open sesame\n")
    agent = start(supervisor, machine, "agent", "serve", CREDENTIALS_DIRECTORY=str(tmp_path), **AFRESH)
    supervisor.expect("READY=1")
    supervisor.expect("WATCHDOG=1")
    machine("put", "-", "note", input=b"kept")
    assert machine.home.key_agent.call("overview")["pid"] == agent.pid
    assert "running already" in machine.refusal("agent", "serve", code=7)
    assert b"NOTIFY_SOCKET" not in started_with(machine.status()["ledger"]["pid"])
    agent.terminate()
    supervisor.expect("STOPPING=1")
    assert (agent.wait(60), is_up(machine)) == (0, [False, False])

    machine.refusal("agent", "serve", code=4)
    from_file = {"CBFS_PASSPHRASE_FILE": str(tmp_path / "passphrase")}
    assert machine("get", "note", "-", env=from_file).stdout == b"kept"
    agent = start(supervisor, machine, "agent", "serve", CBFS_PASSPHRASE="open sesame")
    supervisor.expect("READY=1")
    assert machine.home.key_agent.call("overview")["pid"] == agent.pid
    agent.send_signal(signal.SIGINT)
    assert (agent.wait(60), is_up(machine)) == (0, [False, True])

    agent = start(
        supervisor, machine, "agent", "serve", CBFS_PASSPHRASE="open sesame", INHERITED="from the unit", **AFRESH
    )
    supervisor.expect("READY=1")
    machine("up", "--listen", "127.0.0.1")
    assert b"INHERITED=from the unit" in started_with(machine.status()["ledger"]["pid"])
    agent.terminate()
    assert (agent.wait(60), is_up(machine)) == (0, [False, False])


@pytest.mark.parametrize("ending", ["signal during start-up", "down"])
def test_the_agent_leaves_nothing_running(new_machine, supervisor, ending):
    machine = new_machine()
    agent = start(supervisor, machine, "agent", "serve")
    if ending == "down":
        supervisor.expect("READY=1")
        machine("down")
    else:
        supervisor.expect("WATCHDOG=1")
        agent.terminate()
    assert (agent.wait(60), is_up(machine)) == (0, [False, False])


def test_a_mount_reports_and_asks_for_time_until_its_last_commit_is_done(cbfs, volume, supervisor, tmp_path):
    mount = start(supervisor, cbfs, "mount", "--foreground", "--volume", volume, "--sync-interval", "1h", tmp_path)
    assert supervisor.expect("READY=1").endswith(f"{volume} is mounted at {tmp_path}")
    (tmp_path / "late").write_text("unsent")
    with cbfs.cluster_frozen():
        mount.terminate()
        for message in ("STOPPING=1", "EXTEND_TIMEOUT_USEC=", "WATCHDOG=1"):
            supervisor.expect(message)
        assert mount.poll() is None
    assert mount.wait(60) == 0
    assert not os.path.ismount(tmp_path)
    assert cbfs("get", "--volume", volume, "late", "-").stdout == b"unsent"


def test_the_passphrase_is_the_variable_then_the_file_then_the_credential(monkeypatch, tmp_path):
    for name in ("CBFS_PASSPHRASE", "CBFS_PASSPHRASE_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "passphrase").write_text("\n")
    assert find_passphrase() is None
    (tmp_path / "passphrase").write_text("handed\n")
    assert find_passphrase() == "handed"
    monkeypatch.setenv("CBFS_PASSPHRASE_FILE", str(tmp_path / "file"))
    (tmp_path / "file").write_text("\n")
    with pytest.raises(InvalidError, match="CBFS_PASSPHRASE_FILE: the file holds no passphrase"):
        find_passphrase()
    (tmp_path / "file").write_text(" spaces count \r\n", encoding="utf-8-sig")
    assert find_passphrase() == " spaces count "
    monkeypatch.setenv("CBFS_PASSPHRASE", "variable")
    assert find_passphrase() == "variable"
