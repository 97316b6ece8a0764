"""Rebuilding a lost ledger's record of an account's volumes from the pointers that the relays hold."""

from contextlib import suppress
from dataclasses import replace
from typing import Literal

from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.chain.charter import check_charter
from cbfs.chain.records import VolumeState, VolumeStatus
from cbfs.chain.requests import AddedObject, RecoveredObjects
from cbfs.clock import wall_clock
from cbfs.codec import decode, encode
from cbfs.crypto.hashes import digest
from cbfs.errors import CbfsError, ConflictError, UnavailableError
from cbfs.ids import Nonce, VolumeId
from cbfs.immutable import immutable
from cbfs.relays.connection import RelayConnection
from cbfs.relays.pointer import LISTING_METHOD, SignedPointer
from cbfs.relays.protocol import Operation, Request
from cbfs.relays.quorum import on_each
from cbfs.volume.client import Client

_PAGE_SIZE = 20_000


@immutable
class Recovered:
    name: str
    commit_number: int
    outcome: Literal["recovered", "left", "failed"]
    reason: str = ""


async def _pointers(client: Client) -> tuple[list[SignedPointer], int]:
    """Returns the newest validly signed pointer of each volume and incarnation, and how many relays answered."""
    credentials, own = client.ledger.credentials, await client.ledger.credentials.account()

    async def ask(relay: RelayConnection) -> tuple[SignedPointer, ...]:
        path = str(relay.profile.node_id)
        summary = RequestSummary(LISTING_METHOD, path, digest(b""), wall_clock(), Nonce.random(), False)
        proof = encode(SignedRequest(summary, await credentials.sign_request(summary), b""))
        reply = await relay.call(Request(Nonce.random(), Operation.LIST_POINTERS, payload=proof))
        return decode(tuple[SignedPointer, ...], reply)

    await client.pool.refresh(max_age=0)
    answers, failures = await on_each(client.pool.all(), ask, len(client.pool.all()))
    if not answers:
        reason = f": {failures[0]}" if failures else "; join the old relays to this ledger"
        raise UnavailableError(f"no relay answers{reason}")
    newest: dict[tuple[VolumeId, int], SignedPointer] = {}
    for signed in sorted((each for found in answers.values() for each in found), key=lambda each: each.pointer.order):
        with suppress(CbfsError):
            signed.verify()
            check_charter(volume := signed.pointer.volume, volume.volume_id)
            if volume.owner == own:
                newest[volume.volume_id, volume.created_at_ms] = signed
    by_name = sorted(newest.values(), key=lambda each: (each.pointer.volume.volume_name, -each.pointer.order[0]))
    return by_name, len(answers)


async def _undelete_if_written_since(client: Client, signed: SignedPointer) -> None:
    """Undeletes a volume that a restored backup lists as deleted, if a later commit shows that it was undeleted."""
    then = signed.pointer.volume
    for known in await client.ledger.volumes():
        is_same = (known.volume_id, known.created_at_ms) == (then.volume_id, then.created_at_ms)
        if is_same and known.status is VolumeStatus.DELETED and known.commit_number < signed.pointer.commit.number:
            await client.ledger.undelete_volume(known.volume_id)


async def _recover(client: Client, signed: SignedPointer, answers: int) -> None:
    # A stale pointer has a valid signature too, so only another relay's answer can reveal that it is stale.
    if answers < (needed := signed.pointer.volume.erasure.k):
        raise UnavailableError(f"only {answers} of the {needed} relays needed answered; start the others and try again")
    ledger, volume_id = client.ledger, signed.pointer.volume.volume_id
    await _undelete_if_written_since(client, signed)
    state = await ledger.post(VolumeState, "/ras/recovery", signed, challenged=True)
    repository = await client.repository(replace(state, latest=signed.pointer.commit), read_only=True)
    commit = await repository.load(signed.pointer.commit)
    found = [entry.stored.descriptor for entry in await repository.objects(commit)]
    objects = [AddedObject(each.object_id, each.ciphertext_size, each.proof_root) for each in found]
    for start in range(0, len(objects), _PAGE_SIZE):
        page = RecoveredObjects(tuple(objects[start : start + _PAGE_SIZE]), start + _PAGE_SIZE >= len(objects))
        await ledger.post(VolumeState, f"/ras/volumes/{volume_id}/recovery", page)


async def recover(client: Client) -> list[Recovered]:
    """Recovers each volume at its last commit. It is safe to repeat, and leaves alone what the ledger already has."""
    outcomes = []
    pointers, answers = await _pointers(client)
    for signed in pointers:
        name, number = signed.pointer.volume.volume_name, signed.pointer.commit.number
        try:
            await _recover(client, signed, answers)
            outcomes.append(Recovered(name, number, "recovered"))
        except CbfsError as error:
            is_known = isinstance(error, ConflictError)
            outcomes.append(Recovered(name, number, "left" if is_known else "failed", str(error)))
    return outcomes
