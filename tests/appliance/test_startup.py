import os
import shutil
import socket
import subprocess
import sys

import pytest

from appliance.cluster.embedded.plan import Plan
from tests.support.forking import AFRESH
from tests.support.machine import is_alive, kill, run, started_with
from tests.support.waiting import wait_until


def test_commands_that_start_at_once_make_one_cluster_and_say_so_once(new_machine):
    cbfs = new_machine()
    assert cbfs.json("status")["ledger"]["status"] == "not configured"
    assert not cbfs.home.path.exists()
    starts = [subprocess.Popen([*cbfs.command, "ls"], env=cbfs.environment, stderr=subprocess.PIPE) for _ in range(4)]
    messages = b"".join(start.communicate(timeout=120)[1] for start in starts).decode()
    assert [start.returncode for start in starts] == [0] * 4
    assert messages.count("Made the wallet") == messages.count("Back up ") == 1
    assert "sealing.key" in messages

    status = cbfs.json("status")
    assert [relay["status"] for relay in status["relays"]] == ["active"] * 6
    assert [volume["name"] for volume in cbfs.json("volume", "list")] == ["workspace"]
    assert cbfs.home.path.stat().st_mode & 0o077 == 0


def test_down_commits_and_stops_everything_and_the_next_command_starts_it_again(new_machine):
    cbfs = new_machine()
    mount = cbfs.mount("--sync-interval", "1h")
    (mount / "file").write_text("last words")
    cbfs("put", "--no-commit", "-", "staged", input=b"staged")
    pids = [*mount.status()["pids"], cbfs.status()["ledger"]["pid"], cbfs.json("auth", "status")["pid"]]
    cbfs("down")
    wait_until(lambda: not any(map(is_alive, pids)))
    assert os.listdir(mount) == []
    assert cbfs.json("status")["ledger"]["status"] == "stopped"

    plan = Plan(cbfs.home)
    with socket.create_server(("127.0.0.1", plan.ledger_port)), socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", plan.relays[0]["port"]))
        assert cbfs("get", "file", "-").stdout == b"last words"
        assert cbfs("get", "staged", "-").stdout == b"staged"
        cbfs("verify")


def test_a_wrong_or_missing_passphrase_is_refused_and_changes_nothing(new_machine):
    cbfs = new_machine(CBFS_PASSPHRASE="correct horse")
    cbfs("put", "-", "file", input=b"kept", env=AFRESH)
    wallet = (cbfs.home.path / "wallet.enc").read_bytes()
    assert "passphrase" in cbfs.refusal("ls", code=4, env={"CBFS_PASSPHRASE": "wrong"})
    for pid in (cbfs.status()["ledger"]["pid"], cbfs.json("auth", "status")["pid"]):
        assert b"correct horse" not in started_with(pid)
    cbfs("down")
    for passphrase in ("wrong", ""):
        assert "passphrase" in cbfs.refusal("ls", code=4, env={"CBFS_PASSPHRASE": passphrase})
    assert cbfs("get", "file", "-").stdout == b"kept"
    assert (cbfs.home.path / "wallet.enc").read_bytes() == wallet


@pytest.mark.logs_errors
@pytest.mark.parametrize("lost", ["wallet.enc", "cluster/ledger"])
def test_a_missing_wallet_or_ledger_is_never_made_anew(new_machine, lost):
    cbfs = new_machine()
    cbfs("put", "-", "file", input=b"kept")
    cbfs("down")
    shutil.move(cbfs.home.path / lost, cbfs.directory / "backup")
    assert "backup" in cbfs.refusal("ls", code=3)
    shutil.move(cbfs.directory / "backup", cbfs.home.path / lost)
    assert cbfs("get", "file", "-").stdout == b"kept"


def test_a_killed_agent_and_cluster_come_back_under_a_live_mount(new_machine):
    cbfs = new_machine(CBFS_PASSPHRASE="correct horse")
    mount = cbfs.mount("--sync-interval", "1")
    kill(cbfs.status()["ledger"]["pid"], cbfs.json("auth", "status")["pid"])
    (mount / "file").write_bytes(b"x" * 5000)
    assert mount.commit()["commit"] == 1


def test_a_long_home_with_spaces_works_from_a_plain_script(new_machine):
    cbfs = new_machine()
    cbfs.environment["CBFS_HOME"] = str(cbfs.directory / ("a long name " * 15))
    script = (
        "from appliance.scripting import connect\n"
        "with connect() as client:\n"
        "    volume = client.open('workspace')\n"
        "    volume.put('hello', b'from a script')\n"
        "    volume.commit()\n"
    )
    run([sys.executable, "-c", script], env=cbfs.environment)
    assert cbfs("get", "hello", "-").stdout == b"from a script"
