"""Freezes a small home: `python -m tests.frozen.freeze tests/frozen/home-N.tar.xz`.

An archive is never made again once it is released. A new format version adds one beside the others.
"""

import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from appliance.mounts import job_mounts
from appliance.processes import startup
from cbfs.home.layout import read_document, write_document
from cbfs.jobs.attach_option import Attach
from tests.support.machine import Machine
from tests.support.trees import noise

PASSPHRASE = "frozen"
BACKUP = "backup"
"""From the third archive on: a backup of the ledger, beside the home."""
SECRET = b"a-frozen-value"
MTIME_NS = 1_700_000_000_123_456_789


def fill_with_secrets_and_jobs(cbfs):
    """From the second archive on. It leaves a reshared key, a job that can be undone, and a change that is sealed."""
    for value in (b"replaced", SECRET):
        cbfs("secrets", "set", "FROZEN", input=value)
    cbfs("secrets", "reshare")
    cbfs("volume", "create", "swarm")
    cbfs("run", "--secret", "FROZEN", "--attach", "swarm:a:rw=out", "--", "sh", "-c", "echo $FROZEN > out/.env")
    # `cbfs run` would fold its change in at once, so the agent is asked for the job alone.
    wanted = Attach("swarm", "b", "wo", str(cbfs.directory / "out"))
    job = cbfs.home.key_agent.call("open_job", attachments=[wanted], pid=os.getpid())["job"]
    record = job_mounts.record_of(cbfs.home, job, 0, wanted, ())
    job_mounts.start(record, commits_if_orphaned=False).wait()
    Path(record.path, "sealed").write_bytes(noise(1000, 5))
    job_mounts.commit_and_stop(record)
    job_mounts.clear_away(record)


def fill(cbfs):
    first, second = (cbfs.mount("--sync-interval", "1h") for _ in range(2))
    first.shell("mkdir -p project/empty; echo old > project/notes; ln -s notes project/link; mkfifo pipe")
    first.commit()
    cbfs("snapshot", "create", "early")
    (first / "packed").write_bytes(noise(20_000, 1))
    (first / os.fsdecode(b"\xff")).write_bytes(b"odd name")
    first.shell("ln packed project/hard; chmod 751 packed; truncate -s 1G sparse; echo end >> sparse")
    os.setxattr(first / "packed", "user.note", b"kept")
    os.utime(first / "packed", ns=(MTIME_NS, MTIME_NS))
    for mount, text in ((first, "first\n"), (second, "second\n")):
        (mount / "project/notes").write_text(text)
    first.commit()
    second.unmount()
    first.pull()
    cbfs("volume", "create", "site", "--public", "--erasure", "2+1")
    cbfs("put", "-", "index", "--volume", "site", "-m", "a message", input=noise(1000, 2))
    fill_with_secrets_and_jobs(cbfs)
    cbfs("ledger", "backup", BACKUP)
    cbfs("put", "-", "staged", "--no-commit", input=noise(1000, 3))
    (first / "in flight").write_bytes(noise(1000, 4))
    with cbfs.cluster_frozen():
        first.begin_commit()
        first.shell("echo more >> 'in flight'; rm pipe; sync .")
        cbfs.kill_mounts()


def freeze(archive):
    with tempfile.TemporaryDirectory() as directory:
        cbfs = Machine(Path(directory), CBFS_PASSPHRASE=PASSPHRASE)
        try:
            fill(cbfs)
        finally:
            cbfs.kill_mounts()
            for daemon in ("agent", "cluster"):
                startup.stop(cbfs.home, daemon)
        for path in cbfs.home.mounts.iterdir():
            write_document(path, read_document(path) | {"path": "/nonexistent/workspace"})
        for path in (cbfs.home.logs, cbfs.home.run):
            shutil.rmtree(path)
        with tarfile.open(archive, "w:xz") as tar:
            tar.add(cbfs.home.path, "home")
            tar.add(cbfs.directory / BACKUP, BACKUP)


def thaw(name, directory):
    with tarfile.open(Path(__file__).with_name(name)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(directory)


if __name__ == "__main__":
    freeze(sys.argv[1])
