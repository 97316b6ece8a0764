import os
import signal
import subprocess

import pytest

from cbfs.errors import InvalidError
from cbfs.quantities import parse_duration, parse_size
from tests.support.machine import run
from tests.support.trees import noise
from tests.support.waiting import wait_until


def test_put_ls_get_and_rm(cbfs, volume, tmp_path):
    def on_volume(*arguments, **options):
        return cbfs(*arguments, "--volume", volume, cwd=tmp_path, **options).stdout

    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/inner").write_text("inner")
    (tmp_path / "file").write_text("outer")
    on_volume("put", "file")
    on_volume("put", "tree", "a/renamed")
    on_volume("put", "tree", "a/")
    on_volume("put", "file", "a")
    on_volume("put", "-", "a/piped", input=noise(3 * 2**20))
    assert on_volume("ls") == b"a/\nfile\n"
    assert on_volume("ls", "-R", "a").split() == [
        b"a/file",
        b"a/piped",
        b"a/renamed/",
        b"a/renamed/inner",
        b"a/tree/",
        b"a/tree/inner",
    ]
    [entry] = cbfs.json("ls", "a/piped", "--volume", volume)
    assert (entry["name"], entry["type"], entry["size"]) == ("piped", "file", 3 * 2**20)

    on_volume("get", "a/piped", "tree")
    on_volume("get", "a/renamed", "out/")
    assert (tmp_path / "tree/piped").read_bytes() == noise(3 * 2**20)
    assert (tmp_path / "out/renamed/inner").read_text() == "inner"

    assert "-r" in cbfs.refusal("rm", "a", "--volume", volume, code=7)
    on_volume("rm", "-r", "a", "file")
    assert on_volume("ls") == b""


def test_staged_puts_wait_for_commit_and_the_last_of_a_name_wins(cbfs, volume):
    for name, seed in (("a", 1), ("b", 2), ("a", 3)):
        cbfs("put", "--no-commit", "-", name, "--volume", volume, input=noise(5000, seed))
    assert cbfs("ls", "--volume", volume).stdout == b""
    assert volume in [left["volume"] for left in cbfs.json("status")["unsent"]]
    assert cbfs.json("commit", "--volume", volume)["commit"] == 1
    assert cbfs("ls", "--volume", volume).stdout == b"a\nb\n"
    assert cbfs("get", "a", "-", "--volume", volume).stdout == noise(5000, 3)
    assert volume not in [left["volume"] for left in cbfs.json("status")["unsent"]]


def test_a_volumes_life(cbfs):
    made = cbfs.json("volume", "create", "life", "--public", "--erasure", "3+2", "--quota", "1 GiB")
    assert (made["visibility"], made["erasure"], made["quota_bytes"]) == ("public", "3+2", 2**30)
    cbfs("put", "-", "file", "--volume", "life", input=b"kept")
    assert cbfs.json("volume", "top-up", "life", "25")["balance_reserved"] == 25
    cbfs("volume", "delete", "life")
    assert "undelete" in cbfs.refusal("ls", "--volume", "life", code=3)
    assert "undelete" in cbfs.refusal("volume", "create", "life", code=7)
    assert b"deleted" in cbfs("volume", "list").stdout
    cbfs("volume", "undelete", "life")
    assert cbfs("get", "file", "-", "--volume", "life").stdout == b"kept"
    assert b"3+2" in cbfs("volume", "info", "life").stdout


def test_status_has_the_promised_fields(cbfs, mount):
    status = cbfs.json("status")
    [shown] = status["mounts"]
    assert (shown["path"], shown["volume"], shown["pending_bytes"], shown["conflicts"]) == (
        str(mount.path),
        mount.volume,
        0,
        [],
    )
    assert len(shown["pids"]) == 2
    assert os.path.isdir(shown["cache_dir"])
    assert all({"node_id", "address", "status", "used_bytes", "data_dir"} <= set(relay) for relay in status["relays"])
    assert isinstance(status["ledger"]["height"], int)
    assert b"6 of 6 active" in cbfs("status").stdout


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["volume", "create", ".hidden"], 2, "not a volume name"),
        (["ls", "--volume", "../up"], 2, "not a volume name"),
        (["ls", "--volume", "absent"], 3, "cbfs volume create absent"),
        (["volume", "create", "x", "--erasure", "1+1"], 2, "out of range"),
        (["volume", "create", "x", "--erasure", "8+4"], 8, "needs 12 relays"),
        (["get", "absent"], 3, "not in the volume"),
        (["rm", "absent"], 3, "not in the volume"),
        (["put", "absent"], 3, "does not exist"),
        (["put", "-"], 2, "no name"),
        (["mount", "m", "--cache-size", "lots"], 2, "not a size"),
        (["mount", "m", "--sync-interval", "0.1"], 2, "out of range"),
        (["mount", "."], 2, "inside a cbfs mount"),
        (["unmount", "."], 3, "not a cbfs mount"),
        (["commit", "."], 3, "not in a cbfs mount"),
        (["auth", "revoke", "zz"], 2, "hexadecimal"),
    ],
)
def test_bad_input_gets_its_cause_and_its_exit_code(cbfs, arguments, code, words):
    assert words in cbfs.refusal(*arguments, code=code)


@pytest.mark.logs_errors
def test_bad_mount_points_are_refused_and_the_live_mount_goes_on(cbfs, mount, tmp_path):
    (tmp_path / "full").mkdir()
    (tmp_path / "full/precious").write_text("kept")
    assert "not empty" in cbfs.refusal("mount", tmp_path / "full", code=7)
    assert "not a directory" in cbfs.refusal("mount", tmp_path / "full/precious", code=2)
    assert "busy" in cbfs.refusal("mount", mount, code=7)
    assert "no volume named" in cbfs.refusal("mount", tmp_path / "new", "--volume", "absent", code=3)
    assert "in use" in cbfs.refusal("mount", tmp_path / "new", "--cache-dir", mount.cache, code=7)
    assert "inside a cbfs" in cbfs.refusal("mount", tmp_path / "new", "--cache-dir", mount / "cache", code=2)
    assert "not a cache" in cbfs.refusal("mount", tmp_path / "new", "--cache-dir", tmp_path / "full", code=2)
    assert "unmount it first" in cbfs.refusal("volume", "delete", mount.volume, code=7)
    with open(mount / "held", "w") as held:
        assert "busy" in cbfs.refusal("unmount", mount, code=7)
        held.write("still here")
    mount.unmount()
    assert cbfs("get", "held", "-", "--volume", mount.volume).stdout == b"still here"
    assert os.listdir(tmp_path / "full") == ["precious"]


def test_a_machine_without_fuse_is_told_what_to_do(cbfs, tmp_path):
    hidden = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh"]
    message = run([*hidden, *cbfs.command, "mount", tmp_path / "m"], env=cbfs.environment, expect=1).stderr
    assert b"/dev/fuse" in message
    assert b"modprobe" in message


@pytest.mark.parametrize("ending", ["signal", "fusermount"])
def test_a_foreground_mount_commits_as_it_ends(cbfs, volume, tmp_path, ending):
    arguments = ["mount", tmp_path / "m", "--volume", volume, "--foreground", "--sync-interval", "1h"]
    process = subprocess.Popen([*cbfs.command, *arguments], env=cbfs.environment)
    wait_until(lambda: os.path.ismount(tmp_path / "m"))
    (tmp_path / "m/file").write_text("sent")
    process.send_signal(signal.SIGINT) if ending == "signal" else run(["fusermount3", "-u", tmp_path / "m"])
    assert process.wait(60) == 0
    assert not os.path.ismount(tmp_path / "m")
    assert cbfs("get", "file", "-", "--volume", volume).stdout == b"sent"


def test_the_agent_refuses_malformed_calls_and_goes_on(cbfs):
    def ask(operation, **arguments):
        return cbfs.home.key_agent.call(operation, 30, **arguments)

    for operation, arguments in (
        ("unknown", {}),
        ("mint_token", {}),
        ("mint_token", {"grant": "zz"}),
        ("account", {"x": "00"}),
    ):
        with pytest.raises(InvalidError):
            ask(operation, **arguments)
    assert ask("account")["return"] == cbfs.json("auth", "status")["account"].removeprefix("0x")


def test_sizes_and_durations_are_read_as_people_type_them():
    sizes = {"10GiB": 10 * 2**30, "10g": 10 * 2**30, "500 MB": 5 * 10**8, " 1.5k ": 1536, "42": 42, "2Mi": 2**21}
    durations = {"5s": 5, "2h": 7200, "1.5 min": 90, "3": 3, "250ms": 0.25, "1D": 86_400, "1h30m": 5400}
    assert {text: parse_size(text, "size") for text in sizes} == sizes
    assert {text: parse_duration(text, "duration") for text in durations} == durations
    for text in ("", "-1", "1,5g", "ten", "5 parsecs", "1e9", "nan", "9" * 20):
        for parse in (parse_size, parse_duration):
            with pytest.raises(InvalidError):
                parse(text, "value")
