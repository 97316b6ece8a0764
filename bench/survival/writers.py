"""A computer that creates, replaces and removes files in a mount, and commits them, until it is stopped."""

import itertools
import json
import random
import threading

from bench.home import ScratchHome
from bench.survival.promises import Promises

_SIZES = (40, 3000, 70_000, 300_000)
"""From a file that lives in the manifest to one that is too large to share a pack."""
_FIRST_SIZE = 5 * 2**20
"""It spans objects."""
_CHANGES_IN_A_COMMIT = 3
_PAUSE = 1.0


class Writer:
    def __init__(self, name: str, home: ScratchHome, seed: int) -> None:
        self.promises = Promises()
        self.acknowledged = 0
        self.refusals: list[str] = []
        self.turn = threading.Lock()
        """Held through each round of changes and its commit."""
        self._name = name
        self._home = home
        self._mount = home.path.with_name("mount")
        self._chance = random.Random(f"{name} {seed}")
        self._serials = itertools.count()
        self._stopping = threading.Event()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._home.run("mount", self._mount)
        (self._mount / self._name).mkdir()
        self._write(self._new_name(), _FIRST_SIZE)
        self._thread.start()

    def check_alive(self) -> None:
        if self._failure:
            raise RuntimeError(f"{self._name} could not write: {self._failure!r}")

    def stop(self) -> None:
        self._stopping.set()

    def leave(self) -> None:
        """From here on, only the relays can mend anything."""
        self.stop()
        self._thread.join()
        self._home.run("down")

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                with self.turn:
                    for _ in range(_CHANGES_IN_A_COMMIT):
                        self._change()
                    self._commit()
                self._stopping.wait(_PAUSE)
        except Exception as error:
            self._failure = error

    def _new_name(self) -> str:
        return f"{self._name}/{next(self._serials)}"

    def _change(self) -> None:
        # The first file stays, so that some bytes live through every fault.
        old, lot = list(self.promises.sizes)[1:], self._chance.random()
        name = self._chance.choice(old) if old and lot < 0.3 else self._new_name()
        if old and lot < 0.1:
            self.promises.note(name, None)
            (self._mount / name).unlink()
        else:
            self._write(name, self._chance.choice(_SIZES))

    def _write(self, name: str, size: int) -> None:
        """By renaming, so that a sync never sends half of it under its name."""
        data, draft = self._chance.randbytes(size), self._mount / self._name / "draft"
        self.promises.note(name, data)
        draft.write_bytes(data)
        draft.rename(self._mount / name)

    def _commit(self) -> None:
        try:
            head = json.loads(self._home.run("commit", "--json", self._mount))
        except RuntimeError as error:
            self.refusals.append(str(error).strip())
        else:
            self.promises.acknowledge(head["commit"], head["root"])
            self.acknowledged += 1
