"""The routes of runners, jobs and entitlements, and of the volumes that jobs are given."""

from cbfs.chain.attachments import CommitOnto, IssuedToken, Review, ReviewCommits, RunnerCommit, SealedChange, Tip
from cbfs.chain.jobs.actors import Actor
from cbfs.chain.jobs.entitlements import Entitlement
from cbfs.chain.jobs.records import Job
from cbfs.chain.jobs.runners import ListedRunner, Runner
from cbfs.chain.records import VolumeState
from cbfs.chain.requests import CommitManifest
from cbfs.codec import U64
from cbfs.crypto.threshold.points import G2Bytes
from cbfs.ids import Address, CommitId, TokenId
from ledger import beacon
from ledger.calls import Access, Call, route
from ledger.rules import deployments, entitlements, runner_commits, runner_tokens
from ledger.rules.jobs import records, runner_registry


@route("GET /beacon")
def _beacon_key(call: Call) -> G2Bytes | None:
    return beacon.PINNED_KEY.get(call.context.state, b"")


@route("GET /runners")
def _runners(call: Call) -> tuple[ListedRunner, ...]:
    return runner_registry.listing(call.as_member)


@route("GET /runners/{address}")
def _runner(call: Call) -> Runner | None:
    return runner_registry.RUNNERS.get(call.as_member.state, Address.parse(call.arguments["address"]))


@route("GET /actors/{address}")
def _actor(call: Call) -> Actor | None:
    return deployments.ACTORS.get(call.as_member.state, Address.parse(call.arguments["address"]))


@route("GET /entitlements/{address}")
def _entitlements(call: Call) -> tuple[Entitlement, ...]:
    return tuple(entitlements.held_by(call.as_member, Address.parse(call.arguments["address"])))


@route("GET /jobs/assigned")
def _assigned(call: Call) -> tuple[Job, ...]:
    return records.assigned_to(call.context, call.wallet)


@route("GET /jobs/before/{number}")
def _submitted(call: Call) -> tuple[Job, ...]:
    return records.submitted_by(call.context, call.wallet, int(call.arguments["number"]))


@route("GET /jobs/id/{digits}")
def _job(call: Call) -> Job:
    return records.by_digits(call.as_member, call.arguments["digits"])


@route("GET /ras/tokens/{token}")
def _token(call: Call) -> IssuedToken | None:
    return runner_tokens.live(call.as_member, TokenId.parse(call.arguments["token"]))


@route("POST /ras/tokens/{token}/commits", Access.MUTATION, lists_objects=True)
def _commit_as_runner(call: Call) -> VolumeState:
    token_id = TokenId.parse(call.arguments["token"])
    return runner_commits.commit_as_runner(call.context, call.caller, token_id, call.body(CommitOnto))


@route("POST /ras/tokens/{token}/changes", Access.MUTATION, lists_objects=True)
def _leave_change(call: Call) -> CommitId:
    token_id = TokenId.parse(call.arguments["token"])
    return runner_commits.leave_change(call.context, call.caller, token_id, call.body(CommitManifest))


@route("GET /ras/volumes/{volume}/tip")
def _tip(call: Call) -> Tip:
    return runner_commits.tip(call.context, call.readable_head())


@route("POST /ras/volumes/{volume}/commits-onto", Access.MUTATION, lists_objects=True)
def _commit_onto(call: Call) -> VolumeState:
    return runner_commits.commit_as_owner(call.context, call.caller, call.volume_id, call.body(CommitOnto))


@route("GET /ras/volumes/{volume}/runner-commits/{number}")
def _runner_commit(call: Call) -> RunnerCommit | None:
    return runner_commits.runner_commit(call.context, call.readable_id, int(call.arguments["number"]))


@route("POST /ras/volumes/{volume}/review", Access.MUTATION, lists_objects=True)
def _review(call: Call) -> Review | None:
    return runner_commits.review(call.context, call.caller, call.volume_id, call.body(ReviewCommits))


@route("GET /ras/volumes/{volume}/left-out")
def _left_out(call: Call) -> tuple[U64, ...]:
    return runner_commits.left_out(call.context, call.readable_id)


@route("GET /ras/volumes/{volume}/changes/{id}")
def _sealed_change(call: Call) -> SealedChange:
    return runner_commits.sealed_change(call.context, call.readable_id, CommitId.parse(call.arguments["id"]))
