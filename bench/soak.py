"""Rounds of writing, `fsync` and `kill -9`, each followed by a check of every acknowledged byte.

python -m bench.soak [--rounds 200] [--seed 0]
"""

import argparse
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bench.home import ScratchHome

_FILES = 12
_LARGEST_FILE = 2**21
_LONGEST_ROUND = 1.6
"""Longer than the sync interval, so that kills land at every stage of a sync."""


@dataclass
class Report:
    rounds: int = 0
    acknowledged_writes: int = 0
    acknowledged_bytes: int = 0
    lost_bytes: int = 0
    conflicts: int = 0


class _Writer:
    """Keeps what each file must hold, and the one write that was under way when the mount died."""

    def __init__(self, mount: Path, chance: random.Random, report: Report) -> None:
        self.expected: dict[str, bytes] = {}
        self.unanswered: dict[str, tuple[bytes, range | None]] = {}
        self._mount = mount
        self._chance = chance
        self._report = report

    def write_until_killed(self, deadline: float) -> None:
        with suppress(OSError):
            while time.monotonic() < deadline:
                self._write_once()

    def _write_once(self) -> None:
        chance = self._chance
        name, data = (
            f"file-{chance.randrange(_FILES)}",
            chance.randbytes(chance.choice([1, 100, 4096, 70_000, 300_000])),
        )
        old = self.expected.get(name)
        replacing = old is None or len(old) > _LARGEST_FILE or chance.random() < 0.2
        offset = 0 if replacing or old is None else chance.choice([len(old), chance.randrange(len(old))])
        new = data if replacing or old is None else old[:offset] + data + old[offset + len(data) :]
        self.unanswered = {name: (new, None if replacing else range(offset, offset + len(data)))}
        with open(self._mount / ("temporary" if replacing else name), "wb" if replacing else "r+b") as file:
            file.seek(offset)
            file.write(data)
            file.flush()
            os.fsync(file)
            if replacing:
                os.rename(file.name, self._mount / name)
                os.fsync(file)
        self.expected[name], self.unanswered = new, {}
        self._report.acknowledged_writes += 1
        self._report.acknowledged_bytes += len(data)

    def check(self) -> None:
        """A replacement that got no answer is there whole or not at all. Any other such write may be there in part."""
        for name in self.expected.keys() | self.unanswered.keys():
            path, old = self._mount / name, self.expected.get(name, b"")
            found = path.read_bytes() if path.exists() else b""
            new, touched = self.unanswered.get(name, (old, None))
            if found not in (old, new):
                for at in range(max(len(old), len(found))):
                    allowed = [old[at : at + 1], *([new[at : at + 1]] if touched and at in touched else [])]
                    self._report.lost_bytes += found[at : at + 1] not in allowed
            if found:
                self.expected[name] = found
        self.unanswered = {}


def run(directory: Path, rounds: int, seed: int) -> Report:
    chance, report, mount = random.Random(seed), Report(), directory / "mount"
    writer = _Writer(mount, random.Random(seed + 1), report)
    with ScratchHome.open(directory) as home:
        home.run("mount", mount, "--sync-interval", "1")
        for report.rounds in range(1, rounds + 1):
            status = home.status()
            victims = [*status["mounts"][0]["pids"], *([status["ledger"]["pid"]] if chance.random() < 0.25 else [])]
            thread = threading.Thread(target=writer.write_until_killed, args=(time.monotonic() + 30,))
            thread.start()
            time.sleep(chance.uniform(0.05, _LONGEST_ROUND))
            for pid in victims:
                os.kill(pid, signal.SIGKILL)
            thread.join()
            home.run("mount", mount, "--sync-interval", "1")
            writer.check()
        home.run("unmount", mount)
        shutil.rmtree(home.path / "cache")
        home.run("mount", mount)
        writer.check()
        report.conflicts = len(home.status()["mounts"][0]["conflicts"])
    return report


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        report = run(Path(directory), arguments.rounds, arguments.seed)
    print(report)
    return bool(report.lost_bytes or report.conflicts)


if __name__ == "__main__":
    sys.exit(main())
