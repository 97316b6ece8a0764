"""What a mount loads before it forks, so that its worker and later mounts share it."""

import gc
from contextlib import suppress

from appliance.processes import preloader
from cbfs import codec, locks
from cbfs.chain.records import VolumeState
from cbfs.crypto.hashes import keccak256
from cbfs.errors import InvalidError
from cbfs.home.layout import Home
from cbfs.manifest.inode import Inode
from cbfs.transport import engines
from cbfs.volume.catalog import Head
from mount.cache.records import Record
from mount.sync.protocol import Answer, Question

_ENCODED_AT_START = (Question, Answer, Record, VolumeState, Head, Inode)


def load() -> None:
    """Loads the libraries that the worker would otherwise load on first use."""
    # The worker reports a wrong CBFS_QUIC.
    with suppress(InvalidError):
        engines.load(None)
    keccak256(b"")
    # A collection writes to each object that it visits, which would copy the shared pages.
    gc.freeze()


def leave_preloader(home: Home) -> None:
    """Returns here, and also in each later mount that the preloader starts."""

    def warm_up() -> None:
        for kind in _ENCODED_AT_START:
            codec.prepare(kind)
        gc.freeze()

    def is_in_use() -> bool:
        return any(not locks.is_free(lock) for lock in home.run.glob("mount-*.lock"))

    preloader.start(home, warm_up, is_in_use)
