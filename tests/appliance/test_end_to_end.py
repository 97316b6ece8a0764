"""What a newcomer is promised, through the command, the kernel and QUIC."""

import errno
import os
import shlex
import shutil
import sys
import sysconfig
import time
from pathlib import Path

import pytest

from tests.support.forking import AFRESH
from tests.support.machine import ROOT, is_alive, run, shell, started_with
from tests.support.trees import describe, make_varied_tree, noise, stored_files
from tests.support.waiting import wait_until


def test_a_workspace_survives_its_cache_and_two_relays_but_not_three(new_machine, tmp_path):
    cbfs, source = new_machine(), make_varied_tree(tmp_path / "source")
    for package in ("email", "json", "asyncio"):
        shutil.copytree(
            Path(sysconfig.get_path("stdlib"), package), source / package, ignore=shutil.ignore_patterns("*.pyc")
        )
    mount = cbfs.mount()
    mount.shell(f"cp -a '{source}/.' .")
    assert describe(mount) == describe(source)
    mount.shell("git init -q; git add -A; git commit -qm first; git fsck --strict")
    (mount / "large").write_bytes(noise(20 * 2**20))
    before, cache = describe(mount), mount.cache

    mount.unmount()
    shutil.rmtree(cache)
    cbfs.wipe_relays(1, 4)
    mount.attach()
    assert describe(mount) == before
    assert mount.shell("git fsck --strict; git status --short") == "?? large\n"
    report = cbfs.json("verify", expect=6)
    assert report["degraded"] == report["objects"] > 0

    shutil.rmtree(mount.cache / "objects/data")
    mount.unmount()
    cbfs.wipe_relays(0)
    mount.attach()
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        (mount / "large").read_bytes()
    assert "only 3 of the 4 shards" in cbfs.refusal("get", "large", tmp_path / "large", code=6)
    assert not (tmp_path / "large").exists()
    assert cbfs.json("verify", expect=6)["lost"] > 0
    mount.unmount()


@pytest.mark.logs_errors
def test_no_name_or_content_is_on_any_disk_in_the_clear(new_machine):
    cbfs, marker = new_machine(), "xyzzy-plugh"

    def leaks():
        files = dict(stored_files(cbfs.home.path))
        assert len(files) > 30
        return [path for path, data in files.items() if marker in str(path) or marker.encode() in data]

    mount = cbfs.mount("--sync-interval", "1h")
    mount.shell(f"mkdir {marker}; cd {marker}; echo {marker} > {marker}; ln -s {marker} link")
    os.setxattr(mount / marker, f"user.{marker}", marker.encode())
    with open(mount / "large", "wb") as file:
        file.write(marker.encode() * 100_000)
        os.fsync(file)
    cbfs("put", "--no-commit", "-", f"staged-{marker}", input=marker.encode() * 1000)
    assert mount.status()["pending_bytes"] > 1_000_000
    assert leaks() == []
    cbfs("commit", "-m", marker)
    assert leaks() == []
    mount.go_cold()
    assert (mount / marker / marker).read_text() == f"{marker}\n"
    cbfs.refusal("mount", "m", "--prefix", f"{marker}/{marker}", code=2)
    inside = cbfs.mount("--prefix", marker, "--sync-interval", "1h", env=AFRESH)
    cbfs("auth", "revoke")
    (inside / f"unsent-{marker}").write_text(marker)
    pids = inside.status()["pids"]
    assert not any(marker.encode() in started_with(pid) for pid in pids)
    run(["fusermount3", "-u", inside])
    wait_until(lambda: not is_alive(pids[0]))
    cbfs("down", expect=9)
    assert leaks() == []


def test_the_mount_shows_what_put_stores_and_get_returns_what_the_mount_commits(cbfs, mount, tmp_path):
    source = make_varied_tree(tmp_path / "tree")
    assert not (mount / "tree").exists()
    cbfs("put", source, "--volume", mount.volume)
    assert describe(mount / "tree") == describe(source)

    mount.shell("cp -a tree second; echo more >> second/size-16384; rm second/size-1")
    root = cbfs("commit", mount).stdout.decode().strip()
    assert root == cbfs.json("volume", "info", mount.volume)["root"]
    cbfs("get", "second", "--volume", mount.volume, cwd=tmp_path)
    assert describe(tmp_path / "second") == describe(mount / "second")


def test_a_mount_outlives_its_token_and_its_delegation(new_machine):
    cbfs = new_machine(parameters={"token_clock_skew_ms": 0}, CBFS_TOKEN_LIFETIME="2s", CBFS_DELEGATION_LIFETIME="4s")
    mount = cbfs.mount("--sync-interval", "1")
    (mount / "early").write_bytes(noise(5000, 1))
    mount.commit()
    first_expiry = cbfs.json("auth", "status")["expires_at_ms"]
    wait_until(lambda: time.time() * 1000 > first_expiry)
    (mount / "late").write_bytes(noise(5000, 2))
    mount.commit()
    assert cbfs("get", "late", "-").stdout == noise(5000, 2)
    assert cbfs.json("auth", "status")["expires_at_ms"] > first_expiry


def test_a_revoked_delegation_stops_a_mounts_sync_until_the_next_login(new_machine):
    cbfs = new_machine(parameters={"relay_refresh_ms": 100})
    mount = cbfs.mount("--sync-interval", "1")
    keys = [cbfs.json("auth", "status")["key"], cbfs.json("auth", "rotate")["key"]]
    (mount / "rotated").write_bytes(noise(5000))
    mount.commit()

    cbfs("auth", "revoke")
    (mount / "kept").write_bytes(noise(5000, 1))
    assert "revoked" in cbfs.refusal("ls", code=4)
    assert "revoked" in cbfs.refusal("commit", code=9)
    assert "revoked" in mount.status()["problem"]
    assert cbfs.json("auth", "status", expect=4)["state"] == "revoked"

    keys.append(cbfs.json("login")["key"])
    cbfs("commit")
    assert cbfs("get", "kept", "-").stdout == noise(5000, 1)
    assert len(set(keys)) == 3


def peak_mebibytes(pid):
    fields = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(fields["VmHWM"].split()[0]) / 1024


# A child's peak starts at its parent's, and the test runner's own can be past the limit.
PEAK_OF_CHILDREN = """
import resource, subprocess, sys
subprocess.run(["bash", "-o", "pipefail", "-c", sys.argv[1]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def test_no_process_holds_a_large_file_in_memory(new_machine, tmp_path):
    cbfs, size = new_machine(), 200 * 2**20
    mount = cbfs.mount("--cache-size", "64MiB")
    mount.shell(f"head -c {size} /dev/zero | tr '\\0' x > large")
    mount.commit()
    cbfs.wipe_relays(1, 3)
    assert mount.shell("wc -c < <(cat large)") == f"{size}\n"
    pids = [*mount.status()["pids"], cbfs.status()["ledger"]["pid"], cbfs.json("auth", "status")["pid"]]
    peaks = [peak_mebibytes(pid) for pid in pids]

    copying = f"{shlex.join(cbfs.command)} get large - | {shlex.join(cbfs.command)} put - copy"
    measured = run([sys.executable, "-c", PEAK_OF_CHILDREN, copying], env=cbfs.environment)
    peaks.append(int(measured.stdout.split()[-1]) / 1024)
    assert (mount / "copy").stat().st_size == size
    assert max(peaks) < 220, peaks
    mount.kill()
    shutil.rmtree(cbfs.home.caches)
    cbfs.wipe_relays(*range(6))


def installed_files(target):
    """Less the bytecode, and the records of where the package came from."""
    files = (path for path in target.rglob("*") if path.is_file() and path.suffix != ".pyc")
    origin = ("RECORD", "direct_url.json")
    return {path.relative_to(target): path.read_bytes() for path in files if path.name not in origin}


def test_it_mounts_when_installed_outside_the_checkout_from_a_wheel_or_from_git(new_machine, tmp_path):
    source, target, from_git = tmp_path / "source", tmp_path / "installed", tmp_path / "from-git"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "tests"))
    shell("git init -q; git add -A; git commit -qm all", source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, source])
    run([*pip, "install", *offline, "--target", target, *tmp_path.glob("*.whl")])
    run([*pip, "install", *offline, "--no-compile", "--target", from_git, f"git+file://{source}"])
    assert installed_files(from_git) == installed_files(target)
    shutil.rmtree(source)

    # With -S, the checkout's editable install is out of sight, and only the dependencies are borrowed.
    path = f"{target}:{sysconfig.get_path('purelib')}"
    cbfs = new_machine(command=[sys.executable, "-S", target / "bin/cbfs"], PYTHONPATH=path)
    mount = cbfs.mount()
    (mount / "file").write_text("installed")
    mount.unmount()
    assert cbfs("get", "file", "-").stdout == b"installed"
    for package_name in ("appliance", "cbfs", "cbfs_runner", "cbss_agent", "ledger", "mount", "relay"):
        expected = {path.relative_to(ROOT) for path in (ROOT / package_name).rglob("*.py")}
        assert {path.relative_to(target) for path in (target / package_name).rglob("*.py")} == expected
