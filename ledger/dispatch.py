"""Maps each instruction that a wallet can sign, and each timer, to the rule that applies it."""

from collections.abc import Callable
from typing import Any, get_type_hints

from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts, attestations, deployments, entitlements, pruning, relay_registry, volumes
from ledger.rules.custody import challenges, claims, collection, membership, rent
from ledger.rules.jobs import dispatch, local_jobs, progress, results, runner_registry
from ledger.rules.secrets import ceremonies, lifecycle, liveness, proxies, receipts, resharing, rotation, slashing
from ledger.timers import Handler, Timer

Rule = Callable[[Context, Address, Any], None]

_ALL: tuple[Rule, ...] = (
    accounts.transfer,
    volumes.top_up,
    *(relay_registry.register, relay_registry.heartbeat),
    *(membership.drain, membership.disable, membership.reinstate, membership.unstake, membership.claim_settlement),
    claims.report,
    challenges.answer,
    rent.report_transfers,
    deployments.deploy,
    *(attestations.trust, attestations.submit),
    *(runner_registry.register, runner_registry.deregister),
    *(local_jobs.open_job, local_jobs.attach, local_jobs.renew),
    dispatch.submit,
    *(progress.heartbeat, progress.accept, progress.end),
    *(results.commit, results.reveal, results.attest_crash),
    *(entitlements.grant, entitlements.revoke, entitlements.delegate),
    *(entitlements.create_role, entitlements.assign_role, entitlements.revoke_role),
    *(lifecycle.set_secret, lifecycle.finalize, lifecycle.update_policy),
    *(lifecycle.delete_version, lifecycle.delete_secret),
    *(proxies.register, proxies.deregister, proxies.force_out, proxies.vouch),
    *(ceremonies.request_account_key, ceremonies.post, ceremonies.end_phase),
    resharing.request,
    *(rotation.rotate, rotation.expire),
    receipts.submit,
    slashing.slash,
    *(liveness.challenge, liveness.respond, liveness.expire),
)

RULES = {list(get_type_hints(rule).values())[2]: rule for rule in _ALL}
"""Keyed by instruction type, which is taken from the annotation of each rule's third parameter."""

TIMER_HANDLERS: dict[Timer, Handler] = {
    Timer.EPOCH: rent.settle_epoch,
    Timer.CHALLENGE: challenges.issue,
    Timer.CHALLENGE_DEADLINE: challenges.close,
    Timer.PURGE: collection.purge,
    Timer.JOB: progress.watch,
    Timer.JOB_QUEUE: dispatch.assign_queued,
    Timer.PRUNE: pruning.prune,
}
