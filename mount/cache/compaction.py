"""Moving the last live bytes out of sparse spool segments, so that the segments can be deleted.

Segments stay sparse when no sync uploads their data: that of an open, unlinked file, or any data during an outage.
"""

from collections import Counter
from contextlib import suppress

from cbfs.errors import IntegrityError
from cbfs.manifest.extents import Unsent
from mount.cache.spool import CacheFull
from mount.cache.state import LocalState, unsent_extents

_SPARSE_SHARE = 4
_MAX_MOVED_BYTES = 2**21
_STEP = 2**20


def compact_spool(state: LocalState) -> None:
    """Moves a bounded amount of data. Segments that a frozen batch references stay where the worker expects them."""
    spool, live = state.spool, Counter[int]()
    for segment, extent in unsent_extents([state.draft, state.orphans]):
        live[segment] += extent.length
    pinned = {spool.active, *(segment for segment, _ in unsent_extents(state.layers()[:-1]))}
    chosen, moved = set(), 0
    for segment, size in reversed(live.most_common()):
        if segment not in pinned and size < spool.sizes.get(segment, 0) // _SPARSE_SHARE and moved < _MAX_MOVED_BYTES:
            chosen.add(segment)
            moved += size
    for draft in (state.draft, state.orphans) if chosen else ():
        for number, extents in draft.contents.items():
            for extent in list(extents):
                if isinstance(extent.source, Unsent) and extent.source.segment in chosen:
                    for start in range(extent.offset, extent.end, _STEP):
                        step = extent.clipped(start, start + _STEP)
                        with suppress(IntegrityError, CacheFull):
                            data = spool.read(extent.source.segment, step.position, step.length)
                            draft.splice(number, start, step.end, [spool.append(start, data, past_limit=True)])
