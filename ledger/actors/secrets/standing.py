"""Gathering what a release is judged by."""

from cbss_agent.chain.releases import ReleaseRequest
from cbss_agent.chain.secrets import Policy
from cbss_agent.chain.standing import Standing, StandingQuery
from ledger.actors import attestations, deployments
from ledger.actors.jobs.records import ASSIGNMENTS
from ledger.actors.jobs.runner_registry import RUNNERS
from ledger.actors.secrets import keys, proxies, versions
from ledger.context import Context


def of_release(context: Context, query: StandingQuery) -> Standing:
    secret = versions.SECRETS.get(context.state, query.secret_id.canonical)
    latest = max(secret.active_versions, default=secret.latest_version) if secret else 0
    version = versions.find(context, query.secret_id, query.version or latest)
    key = keys.find(context, version.scope) if version else None
    members = key.committee.members if key and query.with_proxies else ()
    actor, runner = deployments.ACTORS.get(context.state, query.actor), RUNNERS.get(context.state, query.runner)
    return Standing(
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


def of_request(context: Context, request: ReleaseRequest) -> Standing:
    return of_release(context, request.standing_query())
