import pytest

from cbfs.auth.tokens import AccessMode
from cbfs.chain.attachments import Attachment
from cbfs.chain.jobs.records import AttachLocally, EndJob, JobState, RenewJob, job_id_of
from cbfs.chain.jobs.runners import RegisterRunner
from cbfs.chain.jobs.specs import CommandTask
from cbfs.errors import AuthError, ConflictError, InvalidError
from ledger.rules.jobs.records import ASSIGNMENTS
from ledger.rules.runner_tokens import TOKENS, WRITERS
from tests.support.market import VOTE

FIRST, SECOND = (f"/{digit * 24}/" for digit in "ab")


def attachments(market, *prefixes, mode=AccessMode.READ_WRITE):
    return tuple(Attachment(market.volume_id, mode, each, b"", 1, 0, f"d{i}") for i, each in enumerate(prefixes))


def attach(market, *prefixes):
    market.user.send(AttachLocally(nonce := market.nonce(), market.actor, attachments(market, *prefixes)))
    market.user.accept(job_id := job_id_of(market.user.address, nonce))
    return job_id


@pytest.mark.parameters(runner_token_blocks=200)
async def test_a_local_job_keeps_its_prefixes_while_it_is_renewed(market):
    await market.create()
    with pytest.raises(AuthError):
        attach(market, FIRST)
    market.user.send(RegisterRunner(10_000))
    with pytest.raises(ConflictError, match="own prefixes"):
        attach(market, "/", FIRST)
    old = attach(market, FIRST, SECOND)
    with pytest.raises(InvalidError):
        market.user.commit(old, market.user.outcome(old))
    with pytest.raises(ConflictError):
        market.stranger.send(RenewJob(old))
    market.wait(100)
    market.user.send(RenewJob(old))
    market.wait(60)
    with pytest.raises(ConflictError, match=market.job(old).short):
        attach(market, "/")
    market.wait(1)
    new = attach(market, "/")
    assert "went quiet" in market.job(old).reason
    assert [each.terms.job_id for each in market.rows(TOKENS).values()] == [new]
    with pytest.raises(ConflictError):
        market.user.send(RenewJob(old))
    market.user.send(EndJob(new, "", b"0"))
    assert (market.job(new).state, market.job(new).result) == (JobState.COMPLETED, b"0")
    last = attach(market, FIRST)
    market.wait(201)
    assert (market.job(last).reason, market.rows(TOKENS), market.rows(WRITERS)) == ("its token has expired", {}, {})


async def test_a_dropped_runner_loses_the_volume_and_keys_while_the_others_go_on(market):
    await market.create()
    dropped, *others = runners = [market.hire() for _ in range(3)]
    reading = attachments(market, "/", mode=AccessMode.READ_ONLY)
    job_id = market.user.submit(CommandTask(("sh",)), attachments=reading, verification=VOTE)
    for runner in runners:
        runner.accept(job_id)
    dropped.send(dropped.crash(job_id))
    assert {each.terms.runner for each in market.rows(TOKENS).values()} == {each.address for each in others}
    assert [market.rows(ASSIGNMENTS)[job_id].includes(each.address, 1) for each in runners] == [False, True, True]
