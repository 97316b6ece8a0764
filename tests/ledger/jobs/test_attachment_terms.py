import pytest

from cbfs.auth.runner_tokens import RunnerToken
from cbfs.auth.tokens import AccessMode
from cbfs.chain.attachments import Attachment
from cbfs.chain.jobs.specs import CommandTask
from cbfs.codec import encode
from cbfs.crypto.keys import SecretKey
from ledger.rules.runner_tokens import TOKENS
from tests.support.supply import holdings

PREFIX = f"/{'a' * 24}/"


def reading(volume_id, name):
    return Attachment(volume_id, AccessMode.READ_ONLY, PREFIX, b"", 77, 0, name)


@pytest.mark.parameters(attachment_fee=100)
async def test_a_job_pays_once_for_each_volume(market):
    first, second = await market.create("first"), await market.create("second")
    market.hire()
    before = holdings(market.node)["burned"]
    market.user.submit(CommandTask(("sh",)), attachments=tuple(map(reading, (first, first, second), "abc")))
    assert holdings(market.node)["burned"] - before == 200


async def test_the_ledger_issues_a_token_with_the_attachments_terms_and_a_window_of_a_week(market):
    volume_id, runner = await market.create(), market.hire()
    runner.accept(job_id := market.user.submit(CommandTask(("sh",)), attachments=(reading(volume_id, "a"),)))
    [(token_id, issued)] = market.rows(TOKENS).items()
    terms = issued.terms
    assert (terms.token_id, terms.job_id, terms.volume_id, terms.runner) == (
        token_id,
        job_id,
        volume_id,
        runner.address,
    )
    assert (terms.access_mode, terms.path_prefix, terms.max_bytes) == (AccessMode.READ_ONLY, PREFIX, 77)
    assert terms.valid_until - terms.valid_from == 600_000
    token = RunnerToken(terms, SecretKey.random())
    assert token.encode() == b"\0" + encode(token)
