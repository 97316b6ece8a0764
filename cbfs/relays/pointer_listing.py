"""Asking every relay for an account's pointers, which needs nothing from the ledger but the list of relays."""

from contextlib import suppress
from itertools import count

import trio

from cbfs.auth.credentials import Credentials
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.chain.charter import check_charter
from cbfs.clock import wall_clock
from cbfs.codec import decode, encode
from cbfs.crypto.hashes import digest
from cbfs.errors import CbfsError, IntegrityError, InvalidError, UnavailableError
from cbfs.ids import Address, Nonce
from cbfs.immutable import immutable
from cbfs.relays.connection import RelayConnection
from cbfs.relays.pointer import LISTING_METHOD, ForkPointer, SignedForkPointer, SignedPointer
from cbfs.relays.pool import RelayPool
from cbfs.relays.protocol import Operation, Request
from cbfs.relays.quorum import on_each

_PAGES_AT_ONCE, _PAUSE = 10, 1.0
"""Later pages are asked for at the rate that a relay allows."""


@immutable
class Listing:
    """The newest validly signed pointer of each head in each incarnation, and how many relays answered."""

    volumes: list[SignedPointer]
    forks: list[ForkPointer]
    answers: int


async def _ask(credentials: Credentials, relay: RelayConnection, operation: Operation, body: bytes = b"") -> bytes:
    path = str(relay.profile.node_id)
    summary = RequestSummary(LISTING_METHOD, path, digest(body), wall_clock(), Nonce.random(), False)
    proof = encode(SignedRequest(summary, await credentials.sign_request(summary), body))
    return await relay.call(Request(Nonce.random(), operation, payload=proof))


def _is_genuine(signed: SignedPointer | SignedForkPointer, owner: Address) -> bool:
    with suppress(CbfsError):
        signed.verify()
        check_charter(volume := signed.pointer.volume, volume.volume_id)
        return volume.owner == owner
    return False


async def list_pointers(pool: RelayPool, credentials: Credentials) -> Listing:
    owner, genuine = await credentials.account(), set[SignedForkPointer]()

    async def ask(relay: RelayConnection) -> tuple[SignedPointer, ...]:
        volumes, after = await _ask(credentials, relay, Operation.LIST_POINTERS), b""
        for pages in count():
            await trio.sleep(_PAUSE if pages > _PAGES_AT_ONCE else 0)
            try:
                reply = await _ask(credentials, relay, Operation.LIST_FORK_POINTERS, after)
            except InvalidError:
                # A relay of the first release has none.
                break
            if not (page := decode(tuple[SignedForkPointer, ...], reply)):
                break
            genuine.update([each for each in page if each not in genuine and _is_genuine(each, owner)])
            # Each page must get further among the owner's own pointers, so that no relay can go on for ever.
            if (last := max((each.pointer.key for each in page if each in genuine), default=b"")) <= after:
                raise IntegrityError(f"{relay} lists pointers that are forged or out of order")
            after = last
        return decode(tuple[SignedPointer, ...], volumes)

    await pool.refresh(max_age=0)
    answers, failures = await on_each(pool.all(), ask, len(pool.all()))
    if not answers:
        reason = f": {failures[0]}" if failures else "; join the old relays to this ledger"
        raise UnavailableError(f"no relay answers{reason}")
    listed = sorted((each for found in answers.values() for each in found), key=lambda each: each.pointer.order)
    volumes = {
        (each.pointer.volume.volume_id, each.pointer.order[0]): each for each in listed if _is_genuine(each, owner)
    }
    forks = {each.pointer.key: each.pointer for each in sorted(genuine, key=lambda each: each.pointer.commit.number)}
    return Listing(list(volumes.values()), list(forks.values()), len(answers))
