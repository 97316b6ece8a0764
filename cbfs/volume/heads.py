"""Work on all of a volume's heads at once: its own, its forks' and their merge bases."""

from cbfs.chain.forks import ForkRecord
from cbfs.volume.catalog import Commit
from cbfs.volume.repository import Repository


async def _forks(repository: Repository) -> list[ForkRecord]:
    return [listed.record for listed in await repository.ledger.forks(repository.volume.volume_id)]


async def with_forks(repository: Repository) -> list[Repository]:
    """Returns a volume with all its forks, or a fork alone. Each fork is followed by its merge base."""
    heads = [repository := repository.alone()]
    for fork in [repository.fork] if repository.fork else await _forks(repository):
        heads += [await repository.beside(fork)] if fork != repository.fork else []
        heads.append(await repository.beside(fork, merge_base=True))
    return heads


async def pinned_commits(repository: Repository) -> list[tuple[Repository, Commit]]:
    """Returns the commits that keep this head's packs whatever it does: the newest that is pinned, and merge bases."""
    numbers = [snapshot.commit_number for snapshot in await repository.ledger.snapshots(repository.head_id)]
    related = [fork for fork in await _forks(repository) if repository.head_id in (fork.fork_id, fork.parent_id)]
    # A recovered head may lack the record of a fork's origin, so that is taken from the fork.
    origins = {fork.origin: fork.lineage[-1].origin for fork in related}
    pinned = []
    if (newest := max([*numbers, *origins], default=None)) is not None:
        commit = await (repository.load(origins[newest]) if newest in origins else repository.commit(newest))
        pinned.append((repository, commit))
    shared = repository.alone()
    for fork in related:
        base = await shared.beside(fork, merge_base=True)
        if base.volume.commit_number > fork.origin:
            pinned.append((base, await base.latest()))
    return pinned
