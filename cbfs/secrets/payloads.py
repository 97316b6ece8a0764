"""Secrets' ciphertexts on the relays.

They are stored in a public volume, since they are encrypted already and a runner of any account may need them.
"""

from contextlib import suppress

from cbfs.auth.tokens import AccessMode, Grant
from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.records import Visibility
from cbfs.chain.volume_id import volume_id_of
from cbfs.clock import wall_clock
from cbfs.errors import ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address, Nonce
from cbfs.objects.descriptor import ObjectName
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.volume.client import Client
from cbfs.volume.repository import Repository
from cbfs.volume.store import ObjectStore

_DATA_SHARDS, _MAX_PARITY_SHARDS = 2, 4
"""Payloads are tiny, so they can afford more redundancy than files."""


async def open_volume(client: Client) -> Repository:
    try:
        state = await client.ledger.open_volume(PAYLOAD_VOLUME)
    except NotFoundError:
        parity = max(1, min(_MAX_PARITY_SHARDS, len(await client.ledger.active_relays()) - _DATA_SHARDS))
        with suppress(ConflictError):
            await client.create(PAYLOAD_VOLUME, public=True, erasure=Erasure(_DATA_SHARDS, parity))
        state = await client.ledger.open_volume(PAYLOAD_VOLUME)
    if state.volume.visibility is not Visibility.PUBLIC:
        raise InvalidError(f"the volume {PAYLOAD_VOLUME} was not made by `cbfs secrets`")
    return await client.repository(state)


async def store(volume: Repository, payload: bytes) -> StoredObject:
    name = ObjectName(volume.volume.volume_id, "secret", Nonce.random())
    return await volume.store.store(await volume.store.seal(name, payload))


async def fetch(client: Client, owner: Address, stored: StoredObject) -> bytes:
    grant = Grant(volume_id_of(owner, PAYLOAD_VOLUME), PAYLOAD_VOLUME, AccessMode.READ_ONLY)
    access = VolumeAccess(grant, None, wall_clock)
    return await ObjectStore(client.pool, access, None, stored.descriptor.erasure).fetch(stored)
