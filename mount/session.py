"""An open cache directory: its tree, its journal and its sync cycle, with or without a FUSE mount."""

from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager, closing
from itertools import islice

from cbfs.errors import CbfsError, IntegrityError, UnsentError
from cbfs.immutable import immutable
from cbfs.local.messages import Message
from cbfs.manifest.paths import path_of
from cbfs.tasks import background_tasks
from cbfs.text import counted, printable, size_text
from cbfs.tree.nodes import Nodes, NotCached
from mount.cache.directory import CacheDirectory
from mount.cache.durability import Durability
from mount.cache.objects import CachedObjects
from mount.cache.state import LocalState, current_boot_id
from mount.fs.tree import Tree
from mount.secrets.globs import Globs
from mount.secrets.grants import Grants
from mount.secrets.patterns import Fingerprints, Pattern
from mount.secrets.resolving import Resolver
from mount.secrets.scrubbing import Scrubber
from mount.secrets.source import SecretSource
from mount.settings import CacheSettings
from mount.sync.pieces import Pieces
from mount.sync.protocol import Hello, Link, Welcome, expect
from mount.sync.syncer import Syncer

_NAMED_PATHS = 5
_DISK_FAILED = ", but the cache's disk is failing, so they may not survive a restart of this machine"


def _saved_patterns(
    directory: CacheDirectory, fingerprints: Fingerprints, state: LocalState, keys: Collection[str]
) -> dict[bytes, Pattern]:
    """Loads saved patterns. Unsent changes may hold any value the last mount knew; a clean cache needs only `keys`."""
    if state.is_clean and not keys:
        directory.fingerprints.unlink(missing_ok=True)
    patterns = (pattern for pattern in fingerprints.load() if not state.is_clean or pattern.sources[0].key in keys)
    return {pattern.identity: pattern for pattern in patterns}


@immutable
class Session:
    settings: CacheSettings
    welcome: Welcome
    link: Link
    pieces: Pieces
    tree: Tree
    durability: Durability
    syncer: Syncer
    resolver: Resolver | None = None

    @classmethod
    @asynccontextmanager
    async def open(
        cls,
        settings: CacheSettings,
        link: Link,
        *,
        boot_id: bytes | None = None,
        secrets: SecretSource | None = None,
        globs: Sequence[str] = (),
    ) -> AsyncIterator["Session"]:
        """Opens the cache. The caller must hold its lock, and runs `syncer.run` if it wants anything sent."""
        welcome = expect(Welcome, await link.ask(Hello()))
        directory = CacheDirectory(settings.directory)
        pieces = Pieces(CachedObjects(directory.objects, welcome.cache_key), link)
        nodes = Nodes(welcome.hash_key, pieces.read)
        state = LocalState(
            directory, welcome.cache_key, nodes, welcome.empty, settings.spool_limit, boot_id or current_boot_id()
        )
        with closing(state):
            tree, durability = Tree(state, pieces.read), Durability(state)
            syncer = Syncer(tree, durability, pieces, link, settings, welcome.quota_bytes)
            syncer.holds_back = welcome.write_only
            fingerprints, resolver = Fingerprints(directory.fingerprints, welcome.cache_key), None
            patterns = _saved_patterns(directory, fingerprints, state, secrets.keys if secrets else ())
            if secrets or patterns:
                syncer.scrubber = Scrubber(tree, pieces, patterns)
            if secrets and syncer.scrubber:
                resolver = Resolver(tree, syncer.scrubber, Grants(secrets, patterns, fingerprints), Globs(globs))
            async with background_tasks() as nursery:
                nursery.start_soon(durability.flush_after_changes, syncer.watch_pressure)
                yield cls(settings, welcome, link, pieces, tree, durability, syncer, resolver)

    def head(self) -> Message:
        revision = self.tree.state.snapshot.revision
        return {"commit": revision.commit_number, "root": str(revision.root)}

    async def commit(self, timeout: float | None, message: str = "") -> Message:
        """Commits. If that fails, the error lists what is unsent, and warns if it is not safely on disk."""
        state = self.tree.state
        try:
            await self.syncer.commit(timeout, message)
        except CbfsError as error:
            if state.is_clean:
                raise
            at_risk = "" if await self.durability.try_sync_to_disk() else _DISK_FAILED
            raise UnsentError(f"could not commit: {error}\n{self._describe_unsent()}{at_risk}") from None
        return self.outcome()

    def outcome(self) -> Message:
        """Returns a commit's result. Each loss fails one commit, so that no script mistakes lost data for saved."""
        if losses := self.tree.state.take_losses():
            first, count = losses
            more = f" (and {count - 1} more)" if count > 1 else ""
            raise IntegrityError(f"the cache was damaged: {first}{more}\nEverything else is committed.")
        return self.head() | {"thin_objects": self.syncer.thin_objects}

    def _describe_unsent(self) -> str:
        state = self.tree.state
        changed = {number: change for layer in state.layers() for number, change in layer.changes.items()}
        files = [after for _, after in changed.values() if after and not after.is_directory]
        try:
            names = [printable(path_of(state.draft, inode.links[0])) for inode in islice(files, _NAMED_PATHS)]
        except NotCached:
            names = []
        listed = f": {', '.join(names)}{', ...' if len(files) > len(names) else ''}" if names else ""
        return (
            f"{counted(len(changed), 'change')} ({size_text(state.unsent_bytes())}{listed}) kept in "
            f"{printable(self.settings.directory)}; the next `cbfs commit` or `cbfs mount` sends them"
        )
