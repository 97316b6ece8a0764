"""Random calls on a mount and on a real directory, with syncs, crashes and cold mounts between them."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from mount.fs.tree import FsError
from tests.support.trees import describe, noise
from tests.support.writers import Shared, Writer

PATHS = st.sampled_from(["a", "b", "c", "a/a", "a/b", "b/a", "a/a/a"])
SIZES = st.sampled_from([0, 1, 200, 257, 4096, 16_383, 16_385, 70_000])
HANDLES = st.integers(0, 9)


class SystemCalls:
    def __init__(self, root):
        self.root = Path(root)

    def mkdir(self, path):
        os.mkdir(self.root / path, 0o755)

    def create(self, path):
        os.close(os.open(self.root / path, os.O_CREAT | os.O_EXCL, 0o644))

    def link(self, source, path):
        os.link(self.root / source, self.root / path, follow_symlinks=False)

    def unlink(self, path):
        os.unlink(self.root / path)

    def rmdir(self, path):
        os.rmdir(self.root / path)

    def rename(self, source, target):
        os.rename(self.root / source, self.root / target)

    def chmod(self, path, mode):
        os.chmod(self.root / path, mode)

    def open(self, path):
        return os.open(self.root / path, os.O_RDWR)

    def close(self, handle):
        os.close(handle)

    def pwrite(self, handle, data, offset):
        os.pwrite(handle, data, offset)

    def ftruncate(self, handle, size):
        os.ftruncate(handle, size)

    def read(self, handle):
        return os.pread(handle, 2**20, 0)

    def save(self, path, data):
        (self.root / path).write_bytes(data)

    def contents(self):
        return {
            str(path.relative_to(self.root)): None if path.is_dir() else path.read_bytes()
            for path in self.root.rglob("*")
        }


class Comparison(RuleBasedStateMachine):
    """`self.subject` takes the same calls as `SystemCalls`."""

    exact_errors = True

    def __init__(self, scratch):
        super().__init__()
        self.scratch = Path(tempfile.mkdtemp(dir=scratch))
        (self.scratch / "real").mkdir()
        self.real = SystemCalls(self.scratch / "real")
        self.handles, self.serial = [], 0

    def both(self, name, *arguments, handle=None):
        outcomes = []
        for side, calls in enumerate((self.real, self.subject)):
            held = () if handle is None else (self.handles[handle % len(self.handles)][side],)
            try:
                outcomes.append((None, getattr(calls, name)(*held, *arguments)))
            except (OSError, FsError) as error:
                outcomes.append((errno.errorcode[error.errno] if self.exact_errors else "refused", None))
        assert outcomes[0][0] == outcomes[1][0]
        return None if outcomes[0][0] else (outcomes[0][1], outcomes[1][1])

    def data(self, size):
        self.serial += 1
        return noise(size, self.serial)

    def close_all(self):
        while self.handles:
            self.close(0)

    @rule(name=st.sampled_from(["mkdir", "mkdir", "create", "unlink", "rmdir"]), path=PATHS)
    def on_one_path(self, name, path):
        self.both(name, path)

    @rule(name=st.sampled_from(["rename", "link"]), source=PATHS, destination=PATHS)
    def on_two_paths(self, name, source, destination):
        self.both(name, source, destination)

    @rule(path=PATHS, size=SIZES.filter(bool))
    def save_and_open(self, path, size):
        self.both("save", path, self.data(size))
        self.open(path)

    @rule(path=PATHS, mode=st.sampled_from([0o700, 0o755]))
    def chmod(self, path, mode):
        self.both("chmod", path, mode)

    @rule(path=PATHS)
    def open(self, path):
        if handles := self.both("open", path):
            self.handles.append(handles)

    @precondition(lambda self: self.handles)
    @rule(handle=HANDLES, size=SIZES.filter(bool), offset=SIZES)
    def write(self, handle, size, offset):
        self.both("pwrite", self.data(size), offset, handle=handle)

    @precondition(lambda self: self.handles)
    @rule(handle=HANDLES, size=SIZES)
    def truncate(self, handle, size):
        self.both("ftruncate", size, handle=handle)

    @precondition(lambda self: self.handles)
    @rule(handle=HANDLES)
    def close(self, handle):
        self.both("close", handle=handle)
        del self.handles[handle % len(self.handles)]

    @invariant()
    def the_trees_and_the_open_files_agree(self):
        assert self.subject.contents() == self.real.contents()
        for real, subject in self.handles:
            assert self.subject.read(subject) == self.real.read(real)

    def teardown(self):
        self.close_all()


class WithoutTheKernel(Comparison):
    """Fast, and able to stop between any two steps of a sync. The kernel makes some checks first, in another order."""

    exact_errors = False

    def __init__(self, scratch):
        super().__init__(scratch)
        self.subject = Writer(Shared(), self.scratch / "cache")

    def restart(self):
        self.close_all()
        self.subject.state.close()
        self.subject = Writer(self.subject.shared, self.scratch / "cache")

    @rule(steps=st.integers(1, 3))
    def advance_the_sync(self, steps):
        for _ in range(steps):
            self.subject.step()

    @rule()
    def fail_the_sync(self):
        if not self.subject.update:
            self.subject.state.thaw()

    @rule()
    def reclaim_space(self):
        self.subject.forget_all()
        garbage = self.subject.state.garbage()
        self.subject.fsync()
        for path in self.subject.state.superseded_files(garbage):
            os.unlink(path)

    @rule()
    def crash(self):
        if self.subject.update:
            self.subject.step()
        self.subject.state.flush()
        self.restart()

    @rule()
    def go_cold(self):
        self.subject.sync()
        shutil.rmtree(self.scratch / "cache")
        self.restart()
        self.subject.sync()

    def teardown(self):
        super().teardown()
        self.subject.state.close()
        shutil.rmtree(self.scratch)


class ThroughTheKernel(Comparison):
    def __init__(self, scratch, mount):
        super().__init__(scratch)
        self.mount, self.restarts = mount, 0
        self.subject = SystemCalls(tempfile.mkdtemp(dir=mount))

    @rule()
    def sync(self):
        self.mount.commit()

    @precondition(lambda self: self.serial > 2 + 4 * self.restarts)
    @rule(cold=st.booleans())
    def restart(self, cold):
        self.restarts += 1
        self.close_all()
        before = describe(self.subject.root)
        if cold:
            self.mount.go_cold()
        else:
            directory = os.open(self.subject.root, os.O_RDONLY)
            os.fsync(directory)
            os.close(directory)
            self.mount.kill()
            self.mount.attach()
        assert describe(self.subject.root) == before

    @invariant()
    def modes_and_link_counts_agree(self):
        assert describe(self.subject.root, times=False) == describe(self.real.root, times=False)


def test_the_filesystem_matches_a_real_directory(tmp_path):
    run_state_machine_as_test(
        lambda: WithoutTheKernel(tmp_path), settings=settings(max_examples=100, stateful_step_count=50)
    )


def test_a_kernel_mount_matches_a_real_directory(tmp_path, mount):
    run_state_machine_as_test(
        lambda: ThroughTheKernel(tmp_path, mount), settings=settings(max_examples=12, stateful_step_count=70)
    )
