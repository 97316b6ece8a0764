"""A client that skips its own checks. The ledger and the relays must do without them."""

from dataclasses import replace
from functools import partial

import trio

from cbfs.chain.quota import stored_limit
from cbfs.ids import CommitId
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.links import add_link, remove_link
from cbfs.manifest.merge import Merged
from cbfs.manifest.numbers import Numbering
from cbfs.volume.commit_writer import CommitWriter
from cbfs.volume.packer import PackKind
from relay.uncommitted import uncommitted_limit
from tests.simulation.model import require
from tests.simulation.operations import give_up, operation

SMALL_VOLUME, SMALL_QUOTA = "small", 1000


@operation("cheat", 2)
async def pass_the_quota(cheat, chance):
    async with cheat.volume(SMALL_VOLUME) as volume:
        state = volume.repository.state
        volume.repository.state = replace(state, volume=replace(state.volume, quota_bytes=2**40))
        await volume.put(f"f{chance.randrange(9)}", chance.randbytes(chance.choice([30_000, 100_000])))
        await volume.commit()


@operation("cheat", 1)
async def upload_and_never_commit(cheat, chance):
    world = cheat.world
    async with cheat.volume(SMALL_VOLUME) as volume:
        for size in chance.choice([[200_000]] * 4 + [[2_000_000] * 6]):
            uploader = volume.repository.uploader()
            await trio.to_thread.run_sync(uploader.packer(PackKind.DATA).flush, chance.randbytes(size))
            await uploader.drain()
            for relay in world.honest_relays():
                files = (relay.shard_path(world.small_volume_id, *each) for each in relay.shards(world.small_volume_id))
                # No commit can name a shard that is larger than the whole volume may be.
                taken = sum(file.stat().st_size for file in files if file.stat().st_size > stored_limit(SMALL_QUOTA))
                require(taken <= uncommitted_limit(volume.info), f"{relay.host.name} took {taken} uncommitted bytes")


async def _commit_directly(repository, parent, draft):
    """With no merge, and no question of whether the ledger still keeps what the draft names."""
    writer = CommitWriter(repository, repository.uploader(), parent)
    request = await trio.to_thread.run_sync(writer.write, Merged(draft, {}), CommitId.random(), "unchecked")
    await repository.submit(parent, request)
    return request


@operation("cheat", 1)
async def commit_on_an_old_parent(cheat, chance):
    async with cheat.some_head(chance) as volume:
        repository = volume.repository
        parent = await repository.commit(max(0, volume.head.number - 1))
        request = await _commit_directly(repository, parent, Draft(repository.snapshot(parent)))
        await repository.submit(parent, request)


def _copy_a_file(old, draft, chance):
    files = [inode for _, inode in paths.listing(old, (), True) if inode.is_regular and inode.size]
    if files:
        inode, numbering, name = chance.choice(files), Numbering(), b"copy"
        directory = paths.make_directories(draft, (b"revived",), numbering, 0)
        if there := paths.find(draft, (b"revived", name)):
            remove_link(draft, there, directory, name, 0)
        copy = add_link(draft, inode._replace(number=numbering.next(draft), links=()), directory, name, 0)
        draft.set_content(copy.number, old.content(inode.number))


@operation("cheat", 2)
async def name_objects_that_may_have_expired(cheat, chance):
    async with cheat.some_head(chance) as volume:
        repository = volume.repository
        old = repository.snapshot(await repository.commit(chance.randint(0, volume.head.number)))
        parent = await repository.latest()
        draft = Draft(repository.snapshot(parent))
        await trio.to_thread.run_sync(give_up, cheat.world.model, volume, draft, "revived/copy")
        await trio.to_thread.run_sync(partial(_copy_a_file, old, draft, chance))
        await _commit_directly(repository, parent, draft)
