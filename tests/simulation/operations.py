"""What the writers do. To add an operation, write a function and mark it with who runs it and how often.

An operation may fail as it could for a user: with an errno, or with a CbfsError. It may be killed at any point.
"""

import errno
import stat
from contextlib import suppress
from functools import partial

import trio
from pyfuse3 import FUSEError

from cbfs.history.history import History
from cbfs.manifest import paths
from mount.fs.tree import FsError
from tests.simulation.model import Promise

OPERATIONS = {"mount": {}, "program": {}, "cheat": {}, "forker": {}}
DIRECTORIES = ("a", "a/b", "a/b/c", "d", "d/b")
_MOST_HANDLES = 3
_MOST_SNAPSHOTS = 2


def operation(who, weight):
    def register(function):
        OPERATIONS[who][function] = weight
        return function

    return register


def some_bytes(chance):
    """Small enough for the manifest, for one block, or for several.

    The zero makes every file binary, so that a merge of forks never runs git, and makes no content of its own.
    """
    return b"\0" + chance.randbytes(chance.choice([20, 300, 300, 5000, 5000, 40_000]))


def shared_path(chance):
    return f"{chance.choice(DIRECTORIES)}/f{chance.randrange(3)}"


def _path(mount, chance):
    return f"{mount.private}/p{chance.randrange(4)}" if chance.random() < 0.4 else shared_path(chance)


def _make_parents(files, path):
    for depth in range(1, path.count("/") + 1):
        if not files.find(directory := "/".join(path.split("/")[:depth])):
            files.mkdir(directory)


def _with_file(files, path, action):
    handle = files.open(path)
    try:
        action(handle)
    finally:
        files.close(handle)


async def _existing(mount, chance, is_wanted=lambda inode: stat.S_ISREG(inode.mode)):
    """Any path under a shared directory, conflict copies included. Or a private one."""
    top = chance.choice(["a", "d", mount.private])
    found = [
        path for path, inode in (await mount.request(lambda: mount.files.listing(top))).items() if is_wanted(inode)
    ]
    if not found:
        raise FUSEError(errno.ENOENT)
    return chance.choice(found)


@operation("mount", 10)
async def save(mount, chance):
    files, path, data = mount.files, _path(mount, chance), some_bytes(chance)

    def empty():
        _make_parents(files, path)
        if files.find(path):
            _with_file(files, path, lambda handle: files.truncate(handle, path, 0))
        else:
            files.create(path)

    await mount.request(empty)
    await mount.request(lambda: _with_file(files, path, lambda handle: files.write(handle, path, 0, data)))


@operation("mount", 0.05)
async def fill_much_of_the_cache(mount, chance):
    files, path = mount.files, shared_path(chance)
    await mount.request(lambda: _make_parents(files, path) or files.create(path))
    for offset in chance.choices([0, 2**19], k=5):
        write = partial(files.write, path=path, offset=offset, data=chance.randbytes(2**20))
        await mount.request(partial(_with_file, files, path, write))


@operation("mount", 8)
async def edit(mount, chance):
    files, path, data, place = mount.files, await _existing(mount, chance), some_bytes(chance), chance.random()

    def write(handle):
        size = files.inode(handle).size
        files.write(handle, path, min(int(size * place * 1.5), size + 10), data)

    await mount.request(lambda: _with_file(files, path, write))


@operation("mount", 2)
async def truncate(mount, chance):
    files, path, size = mount.files, await _existing(mount, chance), chance.randrange(6000)
    await mount.request(lambda: _with_file(files, path, lambda handle: files.truncate(handle, path, size)))


@operation("mount", 3)
async def remove(mount, chance):
    path = await _existing(mount, chance)
    await mount.request(lambda: mount.files.unlink(path))


@operation("mount", 1)
async def remove_tree(mount, chance):
    files, top = mount.files, chance.choice(DIRECTORIES)
    for path, inode in reversed((await mount.request(lambda: files.listing(top))).items()):
        await mount.request(lambda path=path, inode=inode: (files.rmdir if inode.is_directory else files.unlink)(path))
    await mount.request(lambda: files.rmdir(top))


@operation("mount", 3)
async def rename(mount, chance):
    source = await _existing(mount, chance)
    target = f"{mount.private}/p{chance.randrange(4)}" if source.startswith(mount.private) else shared_path(chance)
    await mount.request(lambda: _make_parents(mount.files, target) or mount.files.rename(source, target))


@operation("mount", 1)
async def move_directory(mount, chance):
    source, target = chance.sample(DIRECTORIES, 2)
    await mount.request(lambda: _make_parents(mount.files, target) or mount.files.rename(source, target))


@operation("mount", 1)
async def link(mount, chance):
    source, target = shared_path(chance), shared_path(chance)
    await mount.request(lambda: _make_parents(mount.files, target) or mount.files.link(source, target))


@operation("mount", 1)
async def chmod(mount, chance):
    path, mode = await _existing(mount, chance, lambda _: True), chance.choice([0o700, 0o755])
    await mount.request(lambda: mount.files.chmod(path, mode))


@operation("mount", 1)
async def hold_open(mount, chance):
    files, path = mount.files, shared_path(chance)
    files.handles.append(await mount.request(lambda: files.open(path)))
    if len(files.handles) > _MOST_HANDLES:
        files.close(files.handles.pop(0))


@operation("mount", 2)
async def append_to_open_file(mount, chance):
    files, data = mount.files, some_bytes(chance)
    if files.handles:
        handle = chance.choice(files.handles)
        await mount.request(lambda: files.write(handle, "an open file", files.inode(handle).size, data))


@operation("mount", 5)
async def read(mount, chance):
    path = await _existing(mount, chance)

    def check():
        if (inode := mount.files.find(path)) is None or inode.is_directory:
            raise FsError(errno.ENOENT)
        mount.files.check_content(inode)

    await mount.request(check)


@operation("mount", 2)
async def list_private_directory(mount, _):
    mount.history.check_private(await mount.request(mount.files.private_versions))


@operation("mount", 3)
async def wait_a_second(mount, _):
    """A change survives a kill after a second. That is two waits, since a pause would end one at once."""
    last, failures = mount.history.last, mount.host.disk.failures
    await trio.sleep(0.5)
    await trio.sleep(0.5)
    if mount.host.disk.failures == failures and mount.host.disk.free is None:
        mount.history.promise(last, Promise.KILL)


@operation("mount", 6)
async def fsync(mount, _):
    last = mount.history.last
    with suppress(OSError):
        await mount.session.durability.sync_to_disk()
        mount.history.promise(last, Promise.POWER_CUT)


@operation("mount", 1)
async def commit(mount, _, timeout=10):
    last = mount.history.last
    with suppress(OSError):
        await mount.session.syncer.commit(timeout)
        mount.history.promise(last, Promise.LOSS_OF_THE_CACHE)


def give_up(model, volume, draft, path):
    """Whatever is at the path is about to be replaced or removed."""
    if paths.find(draft, names := paths.split_path(path)):
        for _, inode in paths.listing(draft, names, True):
            if not inode.is_directory:
                model.version_of(inode).removed_in.add(volume.repository.head_id)


@operation("program", 4)
async def put(program, chance, head=None):
    model, path, data, made = program.world.model, shared_path(chance), some_bytes(chance), []

    def note(draft):
        inode = paths.resolve(draft, paths.split_path(path))
        story = f"the put of {path} in {volume.name} at {program.world.now():.3f}"
        made.append(model.add(volume.repository.head_id, inode, data, story))

    async with program.some_head(chance, head) as volume:
        await volume.edit(lambda draft: give_up(model, volume, draft, path))
        await volume.put(path, data)
        await volume.edit(note)
        await volume.commit()
    model.acknowledge(volume.repository.head_id, made)


@operation("program", 2)
async def remove_recursively(program, chance, head=None):
    path = chance.choice(DIRECTORIES)
    async with program.some_head(chance, head) as volume:
        await volume.edit(lambda draft: give_up(program.world.model, volume, draft, path))
        await volume.remove(path, recursive=True)
        await volume.commit()


@operation("program", 2)
async def compact(program, chance):
    async with program.some_head(chance) as volume:
        await volume.compact()


@operation("program", 1)
async def verify_and_repair(program, chance):
    async with program.some_head(chance) as volume:
        await volume.verify(repair=True)


@operation("program", 1)
async def snapshot(program, chance):
    name = f"kept-{chance.randrange(_MOST_SNAPSHOTS)}"
    async with program.some_head(chance) as volume:
        history = History(volume.repository)
        if any(each.name == name for each in await history.snapshots()):
            await history.delete_snapshot(name)
        else:
            await history.create_snapshot(name, f"HEAD~{chance.randrange(3)}")
