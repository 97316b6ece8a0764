"""The `/ras/*` routes."""

from cbfs.chain.records import (
    Account,
    AccountSummary,
    AuthorityView,
    CommitRecord,
    Event,
    KeptCommits,
    ListedRelay,
    ObjectRetention,
    SnapshotRecord,
    StorageCommitment,
    VolumeState,
)
from cbfs.chain.requests import AuthorityQuery, CommitManifest, CreateSnapshot, CreateVolume
from cbfs.ids import Address, CommitId, Nonce, ObjectId, PublicKey
from ledger.calls import Access, Call, route
from ledger.rules import accounts, commits, delegations, events, relay_registry, snapshots, volumes
from ledger.rules.heads import Head


@route("GET /events/{number}")
def _events(call: Call) -> tuple[Event, ...]:
    return events.page(call.as_member, int(call.arguments["number"]))


@route("GET /ras/relays")
def _relays(call: Call) -> tuple[ListedRelay, ...]:
    return relay_registry.listing(call.context)


@route("POST /ras/authority")
def _authority(call: Call) -> AuthorityView:
    query = call.body(AuthorityQuery)
    found = (volumes.find(call.context, volume_id) for volume_id in query.volumes)
    revoked = (delegate for delegate in query.delegates if delegations.is_revoked(call.context, delegate))
    return AuthorityView(tuple(volume for volume in found if volume), tuple(revoked))


@route("POST /ras/challenge", Access.MUTATION)
def _challenge(call: Call) -> Nonce:
    return delegations.mint_challenge(call.context, call.caller, call.request)


@route("POST /ras/auth/revoke", Access.CHALLENGED_MUTATION)
def _revoke(call: Call) -> PublicKey:
    return delegations.revoke(call.context, call.caller, call.body(PublicKey))


@route("GET /ras/auth/me")
@route("GET /ras/accounts/balance")
def _summary(call: Call) -> AccountSummary:
    return volumes.summary(call.context, call.wallet)


@route("GET /ras/accounts/{address}")
def _account(call: Call) -> Account | None:
    return accounts.ACCOUNTS.get(call.as_member.state, Address.parse(call.arguments["address"]))


@route("POST /ras/volumes", Access.CHALLENGED_MUTATION)
def _create_volume(call: Call) -> StorageCommitment:
    return volumes.create(call.context, call.wallet, call.body(CreateVolume))


@route("GET /ras/volumes")
def _volumes(call: Call) -> tuple[StorageCommitment, ...]:
    return volumes.of_account(call.context, call.wallet)


@route("GET /ras/volumes/{volume}")
def _volume(call: Call) -> VolumeState:
    return commits.state_of(call.context, call.readable_head())


@route("GET /ras/volumes/{name}/open")
def _open_volume(call: Call) -> VolumeState:
    return commits.state_of(call.context, Head.of(volumes.named(call.context, call.wallet, call.arguments["name"])))


@route("POST /ras/volumes/{volume}/delete", Access.CHALLENGED_MUTATION)
def _delete_volume(call: Call) -> StorageCommitment:
    return volumes.delete(call.context, call.wallet, call.volume_id)


@route("POST /ras/volumes/{volume}/undelete", Access.CHALLENGED_MUTATION)
def _undelete_volume(call: Call) -> StorageCommitment:
    return volumes.undelete(call.context, call.wallet, call.volume_id)


@route("POST /ras/volumes/{volume}/commits", Access.MUTATION, lists_objects=True)
def _commit(call: Call) -> VolumeState:
    return commits.commit(call.context, call.caller, call.volume_id, call.body(CommitManifest))


@route("GET /ras/volumes/{volume}/commits/{number}")
def _commit_by_number(call: Call) -> CommitRecord:
    return commits.record(call.context, call.readable_id, int(call.arguments["number"]))


@route("GET /ras/volumes/{volume}/commit-ids/{id}")
def _commit_by_id(call: Call) -> CommitRecord | None:
    return commits.record_by_id(call.context, call.readable_id, CommitId.parse(call.arguments["id"]))


@route("GET /ras/volumes/{volume}/roots/{digits}")
def _commit_by_root(call: Call) -> CommitRecord | None:
    return commits.record_by_root(call.context, call.readable_id, call.arguments["digits"])


@route("GET /ras/volumes/{volume}/log/{number}")
def _log(call: Call) -> tuple[CommitRecord, ...]:
    return commits.page(call.context, call.readable_id, int(call.arguments["number"]))


@route("GET /ras/volumes/{volume}/objects/{object}")
def _object(call: Call) -> ObjectRetention | None:
    return commits.retention_of(call.context, call.readable_id, ObjectId.parse(call.arguments["object"]))


@route("GET /ras/volumes/{volume}/kept-commits")
def _kept_commits(call: Call) -> KeptCommits:
    return snapshots.kept_commits(call.context, call.readable_head())


@route("GET /ras/volumes/{volume}/snapshots")
def _snapshots(call: Call) -> tuple[SnapshotRecord, ...]:
    return snapshots.of_head(call.context, call.readable_id)


@route("POST /ras/volumes/{volume}/snapshots", Access.MUTATION)
def _create_snapshot(call: Call) -> SnapshotRecord:
    return snapshots.create(call.context, call.wallet, call.volume_id, call.body(CreateSnapshot))


@route("POST /ras/volumes/{volume}/snapshots/{name}/delete", Access.CHALLENGED_MUTATION)
def _delete_snapshot(call: Call) -> SnapshotRecord:
    return snapshots.delete(call.context, call.wallet, call.volume_id, call.arguments["name"])
