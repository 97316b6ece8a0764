"""The Result Verifier (0x03), second part: judging what was revealed."""

from collections import Counter
from dataclasses import replace

from cbfs.chain.jobs.records import Job, Outcome, Step
from cbfs.chain.jobs.specs import JobSpec
from cbfs.ids import Address
from ledger import text
from ledger.context import Context
from ledger.rules.jobs import records, runner_registry, settlement, verification

_AGREED, _AGGREGATED = 100, 110
_MAX_REASON_SIZE = 1024


def _fits(spec: JobSpec, outcome: Outcome) -> bool:
    schema = spec.result_schema
    is_well_formed = schema.data_format != "json" or verification.is_json(outcome.data)
    return outcome.succeeded and len(outcome.data) <= schema.max_return_bytes and is_well_formed


def _failure_reason(spec: JobSpec, outcomes: dict[Address, Outcome], agreed: int, threshold: int) -> str:
    reasons = Counter(outcome.data for outcome in outcomes.values() if not outcome.succeeded)
    if len(outcomes) - reasons.total() < threshold:
        return text.escaped(reasons.most_common(1)[0][0][:_MAX_REASON_SIZE]) or "its runner gave no reason"
    mode = spec.verification.mode.label
    return f"{agreed} of {len(outcomes)} results passed {mode} verification, and {threshold} must"


def settle(context: Context, job: Job) -> None:
    """Verifies the results and ends the job. If too few agree, nobody is paid.

    A bond is lost on a result that breaks the schema. Checks cost none, since a submitter can set one that none passes.
    """
    spec, attempt = job.spec, job.attempts[-1]
    if spec is None:
        return
    outcomes = {Address(key): outcome for key, outcome in records.OUTCOMES.scan(context.state, job.job_id)}
    results = {runner: outcome.data for runner, outcome in outcomes.items() if _fits(spec, outcome)}
    agreed = verification.agreeing(spec.verification, results)
    revealed = [seat for seat in attempt.seats if seat.step is Step.REVEALED]
    if len(agreed) < attempt.threshold:
        for seat in revealed:
            if outcomes[seat.runner].succeeded and seat.runner not in results:
                runner_registry.take_stake(context, seat.runner, seat.bond)
        settlement.end(context, job, reason=_failure_reason(spec, outcomes, len(agreed), attempt.threshold))
        return
    for seat in revealed:
        is_aggregator = attempt.was_aggregated and seat.runner == attempt.aggregator
        points = _AGGREGATED if is_aggregator else _AGREED
        runner_registry.score(context, seat.runner, points if seat.runner in agreed else 0)
        job = records.with_seat(job, replace(seat, step=Step.AGREED if seat.runner in agreed else Step.DISSENTED))
    earned = [seat for seat in revealed if seat.runner in agreed]
    settlement.end(context, job, result=results[earned[0].runner], earned=earned)
