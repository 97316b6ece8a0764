"""The cluster under load, with the waits and the checks that the steps are made of."""

import itertools
import json
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from bench.processes import wait_until
from bench.survival.cluster import Cluster
from bench.survival.servers import Server
from bench.survival.writers import Writer

_PATIENCE = 240
_READS_AT_ONCE = 16


class LossError(Exception):
    pass


@dataclass
class Measures:
    """Of one step."""

    shards_taken: int = 0
    most_degraded: int = 0
    objects: int = 0
    files_read: int = 0
    started: float = field(default_factory=time.monotonic)


class Trial:
    def __init__(self, cluster: Cluster, commits_per_fault: int, seed: int, ending: ExitStack) -> None:
        self.cluster = cluster
        self.measures = Measures()
        self._commits_per_fault = commits_per_fault
        self._readings = itertools.count()
        self._is_writing = True
        first = cluster.add_computer("writer1")
        with ThreadPoolExecutor() as pool:
            second, self._reader = pool.map(cluster.add_computer, ("writer2", "reader"))
            self.writers = [Writer("writer1", first, seed), Writer("writer2", second, seed)]
            for writer in self.writers:
                ending.callback(writer.stop)
            list(pool.map(Writer.start, self.writers))

    def wait_for(self, what: str, condition: Callable[[], object]) -> None:
        def holds() -> object:
            self.cluster.check_alive()
            for writer in self.writers:
                writer.check_alive()
            return condition()

        try:
            wait_until(holds, _PATIENCE)
        except TimeoutError:
            raise TimeoutError(f"{_PATIENCE} s passed without {what}") from None

    def see_commits(self) -> None:
        """The one more is the commit that may have been under way before the fault."""
        if self._is_writing:
            goals = {writer: writer.acknowledged + 1 + self._commits_per_fault for writer in self.writers}
            self.wait_for("commits", lambda: all(writer.acknowledged >= goal for writer, goal in goals.items()))

    def see_full_redundancy(self) -> None:
        def is_full() -> bool:
            report = json.loads(self._reader.run("verify", "--json", check=False) or "null")
            if report is None:
                return False
            self.measures.objects = report["objects"]
            self.measures.most_degraded = max(self.measures.most_degraded, report["degraded"])
            if report["complete"] and report["objects"] and not (report["degraded"] or report["lost"]):
                return True
            time.sleep(0.5)
            return False

        self.wait_for("full redundancy", is_full)

    def victim(self, among: list[Server] | None = None) -> Server:
        """The running relay with the most shards, whose loss costs the most."""
        relay = max((each for each in among or self.cluster.relays if each.is_started), key=_count_shards)
        if not (count := _count_shards(relay)):
            raise RuntimeError("no relay holds a shard, so losing one would show nothing")
        self.measures.shards_taken += count
        return relay

    @contextmanager
    def writers_held(self) -> Iterator[None]:
        with ExitStack() as stack:
            for writer in self.writers:
                stack.enter_context(writer.turn)
            yield

    def dismiss_writers(self) -> None:
        self._is_writing = False
        for writer in self.writers:
            writer.stop()
        for writer in self.writers:
            writer.leave()

    def read_back(self) -> None:
        """On a computer that never wrote, through a mount with an empty cache."""
        mount = self._reader.path.with_name("mount")
        cache = mount.with_name(f"cache{next(self._readings)}")
        with self.writers_held():
            files = [(writer.promises, name) for writer in self.writers for name in writer.promises.names()]
            try:
                self._reader.run("mount", mount, "--read-only", "--cache-dir", cache)
            except RuntimeError as error:
                raise LossError(f"none of the files can be read: {error}") from None
            with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
                kept = list(pool.map(lambda file: file[0].is_kept(mount, file[1]), files))
            self._reader.run("unmount", mount)
            shutil.rmtree(cache, ignore_errors=True)
            if lost := [name for (_, name), is_kept in zip(files, kept, strict=True) if not is_kept]:
                raise LossError(f"{len(lost)} of {len(files)} files are not as acknowledged, such as {lost[0]}")
            self.measures.files_read = sum(len(writer.promises.sizes) for writer in self.writers)
            self._check_history()

    def _check_history(self) -> None:
        promised = set().union(*(writer.promises.commits for writer in self.writers))
        log = json.loads(self._reader.run("log", "--json", "--limit", "1000000"))
        if missing := promised - {(entry["commit"], entry["root"]) for entry in log}:
            raise LossError(f"{len(missing)} acknowledged commits are not in the history, such as {min(missing)}")


def _count_shards(relay: Server) -> int:
    return sum(path.is_file() for path in (relay.directory / "shards").rglob("*"))
