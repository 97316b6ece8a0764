"""The ledger's routes as typed calls."""

import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import trio

from cbfs.auth.credentials import Credentials
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.chain.attachments import CommitOnto, IssuedToken, ReviewCommits, RunnerCommit, SealedChange, Tip
from cbfs.chain.charter import check_charter
from cbfs.chain.forks import CreateFork, DeleteFork, ListedFork, MergeFork, belongs_to
from cbfs.chain.https import Locator, PinnedHttps
from cbfs.chain.instructions import Instruction
from cbfs.chain.parameters import Parameters
from cbfs.chain.prices import Basefees
from cbfs.chain.records import (
    Account,
    AccountSummary,
    AuthorityView,
    CommitRecord,
    Event,
    KeptCommits,
    LedgerInfo,
    ListedRelay,
    ObjectRetention,
    RelayStatus,
    SnapshotRecord,
    StorageCommitment,
    VolumeState,
)
from cbfs.chain.requests import AuthorityQuery, CommitManifest, CreateSnapshot, CreateVolume
from cbfs.chain.transaction import BATCH, Gas, Transaction
from cbfs.chain.volume_id import volume_id_of
from cbfs.clock import Clock, wall_clock
from cbfs.codec import U64, Format
from cbfs.crypto.hashes import digest
from cbfs.errors import AuthError, ConflictError, NotFoundError
from cbfs.ids import Address, CommitId, Digest, NodeId, Nonce, ObjectId, PublicKey, TokenId, VolumeId
from cbfs.transport.endpoint import Endpoint

T = TypeVar("T")
_MAX_NONCE_RACES = 50


def _checked(state: VolumeState, head_id: VolumeId) -> VolumeState:
    check_charter(state.volume, state.volume.volume_id if belongs_to(head_id, state.volume.volume_id) else head_id)
    return state


class LedgerClient:
    """Without credentials, only the open routes and public volumes answer.

    The calls about commits and snapshots take the id of a fork in place of a volume's.
    """

    def __init__(self, https: PinnedHttps, credentials: Credentials | None, clock: Clock = wall_clock) -> None:
        self._https = https
        self._credentials = credentials
        self._clock = clock
        self._info: LedgerInfo | None = None
        self._parameters: Parameters | None = None
        self._submitting = trio.Lock()

    @classmethod
    @asynccontextmanager
    async def open(
        cls, locate: Locator, credentials: Credentials | None, clock: Clock = wall_clock
    ) -> AsyncIterator["LedgerClient"]:
        async with PinnedHttps.open(locate) as https:
            yield cls(https, credentials, clock)

    @property
    def credentials(self) -> Credentials:
        if self._credentials is None:
            raise AuthError("this needs an account; run `cbfs login`")
        return self._credentials

    @property
    def has_credentials(self) -> bool:
        return self._credentials is not None

    async def _send(self, method: str, path: str, body: object = None, challenge: Nonce | None = None) -> bytes:
        data = b"" if body is None else Format[Any](type(body)).dump(body)
        headers = {}
        if self._credentials:
            nonce = challenge or Nonce.random()
            summary = RequestSummary(method, path, digest(data), self._clock(), nonce, challenge is not None)
            headers = SignedRequest(summary, await self._credentials.sign_request(summary), data).headers()
        return await self._https.send(method, path, headers, data)

    async def get(self, kind: type[T], path: str) -> T:
        return Format[T](kind).load(await self._send("GET", path))

    async def get_optional(self, kind: type[T], path: str) -> T | None:
        """Absence is an answer here, never an error, so that no other failure can be mistaken for it."""
        return Format[T | None](kind | None).load(await self._send("GET", path))

    async def get_open(self, kind: type[T], path: str) -> T:
        return Format[T](kind).load(await self._https.send("GET", path, {}, b""))

    async def post(self, kind: type[T], path: str, body: object = None, *, challenged: bool = False) -> T:
        challenge = await self.post(Nonce, "/ras/challenge") if challenged else None
        return Format[T](kind).load(await self._send("POST", path, body, challenge))

    async def info(self) -> LedgerInfo:
        info = await self.get_open(LedgerInfo, "/ras/info")
        self._info = self._info or info
        return info

    async def cached_info(self) -> LedgerInfo:
        """For the fields that never change: the network, the parameters and the genesis hash."""
        return self._info or await self.info()

    async def parameters(self) -> Parameters:
        self._parameters = self._parameters or Parameters.from_ledger(json.loads((await self.cached_info()).parameters))
        return self._parameters

    async def relays(self) -> tuple[ListedRelay, ...]:
        return await self.get_open(tuple[ListedRelay, ...], "/ras/relays")

    async def active_relays(self) -> set[NodeId]:
        """The relays that are not drained or draining, whether or not they are up."""
        return {each.profile.node_id for each in await self.relays() if each.profile.status is RelayStatus.ACTIVE}

    async def me(self) -> AccountSummary:
        return await self.get(AccountSummary, "/ras/auth/me")

    async def account(self, address: Address) -> Account | None:
        return await self.get_optional(Account, f"/ras/accounts/{address}")

    async def revoke(self, key: PublicKey) -> None:
        await self.post(PublicKey, "/ras/auth/revoke", key, challenged=True)

    async def authority(self, query: AuthorityQuery) -> AuthorityView:
        return await self.post(AuthorityView, "/ras/authority", query)

    async def submit(self, instruction: Instruction) -> Digest:
        """Signs an instruction with the wallet and returns the transaction's digest once it is applied."""
        return (await self.submit_all([instruction]))[0]

    async def submit_all(self, instructions: Sequence[Instruction]) -> tuple[Digest, ...]:
        """Applies all of them or none."""
        network = (await self.cached_info()).network
        sender, gas = await self.credentials.account(), await self._gas()
        async with self._submitting:
            nonce = (await self.account(sender) or Account()).nonce
            for _ in range(_MAX_NONCE_RACES):
                unsigned = (
                    Transaction(network.chain_id, n, each, sender, gas) for n, each in enumerate(instructions, nonce)
                )
                try:
                    return await self._apply([(await self.credentials.sign_transaction(t)).encode() for t in unsigned])
                except ConflictError:
                    # Another process may be using the same wallet.
                    tried, nonce = nonce, (await self.account(sender) or Account()).nonce
                    if nonce == tried:
                        raise
        raise ConflictError("other programs keep using this wallet first; try again")

    async def _gas(self) -> Gas:
        """Offers twice the base fees, in case they rise. Only the base fees are charged."""
        if not (parameters := await self.parameters()).min_basefee:
            return Gas()
        fees = await self.get_open(Basefees, "/basefees")
        return Gas(parameters.cycle_target, parameters.cell_target, 2 * fees.per_cycle, 2 * fees.per_cell)

    async def servers(self) -> tuple[Endpoint, ...]:
        """Empty for a ledger with a log of its own, which has one server."""
        return await self.get_open(tuple[Endpoint, ...], "/servers")

    async def _apply(self, transactions: Sequence[bytes]) -> tuple[Digest, ...]:
        if len(transactions) == 1:
            return (Format[Digest](Digest).load(await self._https.send("POST", "/transactions", {}, transactions[0])),)
        answer = await self._https.send("POST", "/transactions/batch", {}, BATCH.dump(tuple(transactions)))
        return Format[tuple[Digest, ...]](tuple[Digest, ...]).load(answer)

    async def events(self, start: int = 0) -> tuple[Event, ...]:
        """A page of them, from the number `start` on."""
        return await self.get(tuple[Event, ...], f"/events/{start}")

    async def create_volume(self, request: CreateVolume) -> StorageCommitment:
        return await self.post(StorageCommitment, "/ras/volumes", request, challenged=True)

    async def volumes(self) -> tuple[StorageCommitment, ...]:
        return await self.get(tuple[StorageCommitment, ...], "/ras/volumes")

    async def open_volume(self, name: str) -> VolumeState:
        volume_id = volume_id_of(await self.credentials.account(), name)
        return _checked(await self.get(VolumeState, f"/ras/volumes/{name}/open"), volume_id)

    async def volume(self, volume_id: VolumeId) -> VolumeState:
        return _checked(await self.get(VolumeState, f"/ras/volumes/{volume_id}"), volume_id)

    async def delete_volume(self, volume_id: VolumeId) -> StorageCommitment:
        return await self.post(StorageCommitment, f"/ras/volumes/{volume_id}/delete", challenged=True)

    async def undelete_volume(self, volume_id: VolumeId) -> StorageCommitment:
        return await self.post(StorageCommitment, f"/ras/volumes/{volume_id}/undelete", challenged=True)

    async def commit(self, volume_id: VolumeId, request: CommitManifest) -> VolumeState:
        """Raises ConflictError unless the request's parent is the latest commit and its id is new."""
        return await self.post(VolumeState, f"/ras/volumes/{volume_id}/commits", request)

    async def tip(self, volume_id: VolumeId) -> Tip:
        tip = await self.get(Tip, f"/ras/volumes/{volume_id}/tip")
        _checked(tip.state, volume_id)
        return tip

    async def commit_onto(self, volume_id: VolumeId, request: CommitOnto) -> VolumeState:
        return await self.post(VolumeState, f"/ras/volumes/{volume_id}/commits-onto", request)

    async def commit_as_runner(self, token_id: TokenId, request: CommitOnto) -> VolumeState:
        return await self.post(VolumeState, f"/ras/tokens/{token_id}/commits", request)

    async def runner_token(self, token_id: TokenId) -> IssuedToken | None:
        return await self.get_optional(IssuedToken, f"/ras/tokens/{token_id}")

    async def runner_commit(self, volume_id: VolumeId, number: int) -> RunnerCommit | None:
        return await self.get_optional(RunnerCommit, f"/ras/volumes/{volume_id}/runner-commits/{number}")

    async def review(self, volume_id: VolumeId, request: ReviewCommits) -> None:
        await self._send("POST", f"/ras/volumes/{volume_id}/review", request)

    async def left_out(self, volume_id: VolumeId) -> tuple[int, ...]:
        return await self.get(tuple[U64, ...], f"/ras/volumes/{volume_id}/left-out")

    async def leave_change(self, token_id: TokenId, request: CommitManifest) -> None:
        await self._send("POST", f"/ras/tokens/{token_id}/changes", request)

    async def sealed_change(self, volume_id: VolumeId, commit_id: CommitId) -> SealedChange:
        return await self.get(SealedChange, f"/ras/volumes/{volume_id}/changes/{commit_id}")

    async def commit_record(self, volume_id: VolumeId, number: int) -> CommitRecord:
        return await self.get(CommitRecord, f"/ras/volumes/{volume_id}/commits/{number}")

    async def find_commit(self, volume_id: VolumeId, commit_id: CommitId) -> CommitRecord | None:
        return await self.get_optional(CommitRecord, f"/ras/volumes/{volume_id}/commit-ids/{commit_id}")

    async def commit_with_root(self, volume_id: VolumeId, digits: str) -> CommitRecord | None:
        """The newest commit whose root starts with these hexadecimal digits."""
        return await self.get_optional(CommitRecord, f"/ras/volumes/{volume_id}/roots/{digits}")

    async def log(self, volume_id: VolumeId, number: int) -> tuple[CommitRecord, ...]:
        """A page of commits, from `number` back."""
        return await self.get(tuple[CommitRecord, ...], f"/ras/volumes/{volume_id}/log/{number}")

    async def object_retention(self, volume_id: VolumeId, object_id: ObjectId) -> ObjectRetention | None:
        return await self.get_optional(ObjectRetention, f"/ras/volumes/{volume_id}/objects/{object_id}")

    async def kept_commits(self, volume_id: VolumeId) -> KeptCommits:
        return await self.get(KeptCommits, f"/ras/volumes/{volume_id}/kept-commits")

    async def snapshots(self, volume_id: VolumeId) -> tuple[SnapshotRecord, ...]:
        return await self.get(tuple[SnapshotRecord, ...], f"/ras/volumes/{volume_id}/snapshots")

    async def create_snapshot(self, volume_id: VolumeId, request: CreateSnapshot) -> SnapshotRecord:
        return await self.post(SnapshotRecord, f"/ras/volumes/{volume_id}/snapshots", request)

    async def delete_snapshot(self, volume_id: VolumeId, name: str) -> SnapshotRecord:
        return await self.post(SnapshotRecord, f"/ras/volumes/{volume_id}/snapshots/{name}/delete", challenged=True)

    async def forks(self, volume_id: VolumeId) -> tuple[ListedFork, ...]:
        try:
            return await self.get(tuple[ListedFork, ...], f"/ras/volumes/{volume_id}/forks")
        except NotFoundError:
            # An older ledger lacks the route, and so has no forks. This raises if it is the volume that is missing.
            await self.volume(volume_id)
            return ()

    async def create_fork(self, parent_id: VolumeId, request: CreateFork) -> ListedFork:
        return await self.post(ListedFork, f"/ras/volumes/{parent_id}/forks", request)

    async def merge_fork(self, fork_id: VolumeId, request: MergeFork) -> VolumeState:
        return await self.post(VolumeState, f"/ras/volumes/{fork_id}/merge-fork", request)

    async def delete_fork(self, fork_id: VolumeId, request: DeleteFork) -> ListedFork:
        return await self.post(ListedFork, f"/ras/volumes/{fork_id}/delete-fork", request, challenged=True)
