"""Collects the state that decides whether a secret may be released."""

from cbfs.chain.secrets.records import Policy
from cbfs.chain.secrets.release_context import ReleaseContext, ReleaseQuery
from cbfs.chain.secrets.releases import ReleaseRequest
from ledger.context import Context
from ledger.rules import attestations, deployments
from ledger.rules.jobs.records import ASSIGNMENTS
from ledger.rules.jobs.runner_registry import RUNNERS
from ledger.rules.secrets import keys, proxies, versions


def of_release(context: Context, query: ReleaseQuery) -> ReleaseContext:
    secret = versions.SECRETS.get(context.state, query.secret_id.canonical)
    latest = max(secret.active_versions, default=secret.latest_version) if secret else 0
    version = versions.find(context, query.secret_id, query.version or latest)
    key = keys.find(context, version.scope) if version else None
    members = key.committee.members if key and query.with_proxies else ()
    actor, runner = deployments.ACTORS.get(context.state, query.actor), RUNNERS.get(context.state, query.runner)
    return ReleaseContext(
        query=query,
        height=context.height,
        policy=secret.policy if secret else Policy(),
        version=version,
        key=key,
        proxies=tuple(proxies.existing(context, member) for member in members),
        actor=actor,
        assignment=ASSIGNMENTS.get(context.state, query.job_id),
        is_runner=runner is not None and runner.stake >= context.parameters.min_runner_stake,
        is_attested=attestations.is_attested(context, query.runner),
        can_pay=actor is None or deployments.can_pay_fee(context, actor),
    )


def of_request(context: Context, request: ReleaseRequest) -> ReleaseContext:
    return of_release(context, request.release_query())
