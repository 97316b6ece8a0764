"""Small files, large files, random I/O and SQLite, on each filesystem in turn."""

import os
import random
import sqlite3
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial
from pathlib import Path

from bench.peers import filesystems
from bench.peers.filesystems import Subject
from bench.processes import run, timed
from bench.setting import MEBIBYTE, Samples, Setting, print_table

_LARGE_MEBIBYTES = 256
_RANDOM_CALLS = 5000
_SQLITE_COMMITS = 500
_DELAYED = "CBFS, 50 ms to relays"
_EAGER = "CBFS, 1 s sync"
_SENT = "MiB sent meanwhile"
_STEPS = {
    "untar": "tar xf $ARCHIVE",
    "find": "find library -type f -size +1k",
    "grep -r": "! grep -r no-line-has-this library",
    "git add + commit": "cd library; git init -q; git add -A; git -c gc.auto=0 commit -qm all",
    "git status": "cd library; git status --short",
    "rm -rf": "rm -rf library",
}


def _small_files(setting: Setting, subject: Subject) -> dict[str, float]:
    scripts = {step: script.replace("$ARCHIVE", f"'{setting.library_archive}'") for step, script in _STEPS.items()}
    return {step: timed(run, ["sh", "-ec", script], subject.path) for step, script in scripts.items()}


def _write_large(path: Path, chunk: bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        for _ in range(_LARGE_MEBIBYTES):
            file.write(chunk)
        os.fsync(file)


def read_whole(path: Path) -> None:
    buffer = bytearray(MEBIBYTE)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def _drop_pages(path: Path) -> None:
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _random_calls(path: Path, writing: bool) -> None:
    chance, block = random.Random(0), os.urandom(4096)
    with open(path, "r+b", buffering=0) as file:
        for _ in range(_RANDOM_CALLS):
            offset = chance.randrange(_LARGE_MEBIBYTES * 256) * 4096
            os.pwrite(file.fileno(), block, offset) if writing else os.pread(file.fileno(), 4096, offset)
        if writing:
            os.fsync(file)


def _sqlite_commits(path: Path) -> None:
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript("pragma journal_mode=wal; pragma synchronous=full; create table rows (padding)")
        for _ in range(_SQLITE_COMMITS):
            database.execute("insert into rows values (randomblob(200))")


def _large_file(_: Setting, subject: Subject) -> dict[str, float]:
    directory = subject.path
    path = directory / "large"
    times = {"write 256 MiB + fsync": timed(_write_large, path, os.urandom(MEBIBYTE))}
    times["read it, warm"] = timed(read_whole, path)
    subject.settle()
    _drop_pages(path)
    times["read it, once synced and out of the page cache"] = timed(read_whole, path)
    _drop_pages(path)
    times["5,000 random 4 KiB reads"] = timed(_random_calls, path, False)
    times["5,000 random 4 KiB writes + fsync"] = timed(_random_calls, path, True)
    times["500 SQLite commits"] = timed(_sqlite_commits, directory / "database")
    for name in ("large", "database"):
        (directory / name).unlink()
    return times


def _compare(
    setting: Setting, title: str, work: Callable[[Setting, Subject], dict[str, float]], with_mean: bool
) -> None:
    systems: dict[str, Callable[[Path], AbstractContextManager[Subject]]] = {
        "local disk": filesystems.local_disk,
        "gocryptfs": filesystems.gocryptfs,
        "JuiceFS": partial(filesystems.juicefs, tools=setting.tools),
        "CBFS": filesystems.cbfs,
        _DELAYED: partial(filesystems.cbfs, delay=0.05),
        _EAGER: partial(filesystems.cbfs, sync_interval="1s"),
    }
    samples = Samples()
    with ExitStack() as stack:
        subjects = {
            name: stack.enter_context(make(stack.enter_context(setting.directory()))) for name, make in systems.items()
        }
        names = list(subjects)
        for turn in range(setting.runs):
            for name in names[2 * turn % len(names) :] + names[: 2 * turn % len(names)]:
                subject = subjects[name]
                before = subject.stored_bytes() if subject.stored_bytes else 0
                for step, seconds in work(setting, subject).items():
                    samples.add(name, step, seconds)
                if subject.stored_bytes:
                    samples.add(name, _SENT, (subject.stored_bytes() - before) / MEBIBYTE)
                subject.settle()
    measured = samples.rows()
    rows = {name: measured[name] for name in systems}
    for name in ("CBFS", _DELAYED, _EAGER):
        for peer in ("gocryptfs", "JuiceFS"):
            ratios = {step: seconds / rows[peer][step] for step, seconds in rows[name].items() if step != _SENT}
            rows[f"{name} / {peer}"] = ratios | (
                {"geometric mean": statistics.geometric_mean(ratios.values())} if with_mean else {}
            )
    print_table(title, rows)


def small_files(setting: Setting) -> None:
    _compare(setting, "Python's standard library sources: seconds, and ratios of them", _small_files, True)


def large_files(setting: Setting) -> None:
    _compare(setting, "One large file, and SQLite in WAL mode: seconds, and ratios of them", _large_file, False)
