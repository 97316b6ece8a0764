"""`cbfs run --attach`."""

import os
import shlex
import subprocess

from cbfs.errors import UnsentError
from mount.kernel import mountpoint
from tests.support.machine import kill
from tests.support.waiting import wait_until


def attached(cbfs, volume, tmp_path, script, *wanted, options=(), **keywords):
    flags = [word for each in wanted for word in ("--attach", f"{volume}:{each}")]
    return cbfs("run", *flags, *options, "--", "sh", "-c", script, cwd=tmp_path, **keywords)


def test_a_command_gets_each_folder_in_its_mode_and_its_work_can_be_undone(cbfs, volume, mount, tmp_path):
    mount.shell("mkdir -p source drop/kept; echo input > source/data; echo old > drop/note; echo top > top")
    script = """
        ls -A in out box; ! touch in/x 2>/dev/null || exit 9
        cp in/data out/copy; git init -q out/repo; ln out/copy out/twin; ln -s copy out/link; truncate -s 1G out/hole
        mkdir box/kept; echo new > box/note; head -c 300000 /dev/urandom > box/kept/big; exit 3
    """
    result = attached(cbfs, volume, tmp_path, script, "source:ro=in", "/made/here/:rw=out", "drop:wo=box", expect=3)
    assert result.stdout == b"box:\n\nin:\ndata\n\nout:\n"
    assert not any(mountpoint.is_attached(tmp_path / name) for name in ("in", "out", "box"))
    assert (
        mount.shell("cat made/here/link drop/note; stat -c %h made/here/twin; wc -c < drop/kept/big")
        == "input\nnew\n2\n300000\n"
    )
    assert not mount.status()["about_jobs"]
    job = cbfs.json("job", "list", "-n", "1")[0]
    assert (job["state"], job["result"]) == ("completed", {"status": 3})
    assert {"made/here/copy", "drop/note", "drop/kept/big"} <= {
        each["path"] for each in cbfs.json("job", "diff", job["id"])
    }
    assert b"+++ b/drop/note\n@@ -1 +1 @@\n-old\n+new\n" in cbfs("job", "diff", job["id"], "--patch").stdout
    cbfs("job", "undo", job["id"][:8])
    assert mount.shell("find . -type f | sort; cat drop/note") == "./drop/note\n./source/data\n./top\nold\n"


def test_a_quota_stops_writes_and_names_the_job(cbfs, volume, tmp_path):
    script = "echo fits > out/small; head -c 3M /dev/urandom > out/big; true"
    message = attached(
        cbfs, volume, tmp_path, script, "a:rw=out", options=("--quota", "1MiB"), expect=8
    ).stderr.decode()
    job = cbfs.json("job", "list", "-n", "1")[0]
    assert "Disk quota exceeded" in message
    assert f"job {job['id'][:12]} has failed: it met its quota" in message
    assert cbfs("get", "a/small", "-", "--volume", volume).stdout == b"fits\n"


def test_a_prefix_is_held_while_its_command_runs_and_is_committed_if_that_is_killed(cbfs, volume, tmp_path):
    command = [
        *cbfs.command,
        "run",
        "--attach",
        f"{volume}:a:rw=out",
        "--",
        "sh",
        "-c",
        "echo saved > out/x; echo; exec cat",
    ]
    with subprocess.Popen(
        command, env=cbfs.environment, cwd=tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        try:
            holder.stdout.readline()
            assert "overlaps" in cbfs.refusal(
                "run", "--attach", f"{volume}:a/b:wo={tmp_path}/other", "--", "true", code=7
            )
        finally:
            kill(holder.pid)
    wait_until(lambda: not cbfs.status()["mounts"])
    assert cbfs("get", "a/x", "-", "--volume", volume).stdout == b"saved\n"
    assert not os.listdir(tmp_path / "out")
    assert not list((cbfs.home.caches / volume).glob("job-*"))


def test_taking_the_home_down_keeps_a_commands_work_and_ends_its_job(new_machine, tmp_path):
    cbfs = new_machine()
    script = f"echo saved > out/x; {shlex.join(cbfs.command)} down"
    attached(cbfs, cbfs.new_volume(), tmp_path, script, "a:rw=out", expect=UnsentError.exit_code)
    [job] = cbfs.json("job", "list")
    assert (job["state"], job["reason"]) == ("failed", "`cbfs down` took its mounts away")
    assert "a/x" in {each["path"] for each in cbfs.json("job", "diff", job["id"])}


def test_a_run_fails_if_its_mount_ends_before_its_command(cbfs, volume, tmp_path):
    script = f"{shlex.join(cbfs.command)} unmount out; echo late > out/x"
    message = attached(cbfs, volume, tmp_path, script, "a:rw=out", expect=UnsentError.exit_code).stderr.decode()
    assert "ended before the command" in message


def test_an_attachment_that_cannot_be_is_refused_before_the_command_starts(cbfs, volume, tmp_path):
    for wanted, code, cause in (
        ("a:rx=out", 2, "VOLUME:PREFIX:MODE=DIR"),
        ("absent:ro=out", 3, "absent"),
        ("../a:rw=out", 2, "'..'"),
    ):
        assert cause in cbfs.refusal(
            "run", "--attach", f"{volume}:{wanted}", "--", "touch", "ran", code=code, cwd=tmp_path
        )
    assert not (tmp_path / "ran").exists()


def test_what_a_cancelled_command_wrote_is_kept_for_its_owner_to_commit(cbfs, volume, tmp_path):
    program = shlex.join(cbfs.command)
    script = f"echo kept > out/x; {program} job cancel $({program} job list -n 1 | awk 'NR == 2 {{ print $1 }}')"
    assert b"`cbfs commit`" in attached(cbfs, volume, tmp_path, script, "a:wo=out", expect=9).stderr
    cbfs("commit", "--volume", volume)
    assert cbfs("get", "a/x", "-", "--volume", volume).stdout == b"kept\n"
    assert not list((cbfs.home.caches / volume).glob("job-*"))
