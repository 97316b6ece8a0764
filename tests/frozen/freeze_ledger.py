"""Freezes a ledger that has taken every instruction: `python -m tests.frozen.freeze_ledger ledger-N.tar.xz`.

`ledger-1` is of rules version 1, and also has entries that later versions refuse.
"""

import sys
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import trio

from cbfs.chain.jobs.records import EndJob, OpenLocalJob
from cbfs.crypto.threshold.envelope import SecretId
from tests.fuzz.story import PARAMETERS, Story
from tests.support.market import OFFER, Market

AWKWARD_TEXT = "\u00e9 \u200b \u0378 \x1b \U0001fae7 \U0001fae8"
NEWER_THAN_UNICODE_14 = "\U0001fae8"


async def add_what_only_version_1_takes(market):
    await market.create("over-quota", quota_bytes=1000)
    request = await market.next_commit(102_080)
    pack = replace(request.head.pack, descriptor=replace(request.head.pack.descriptor, object_path="x" * 100_000))
    await market.owner.commit(market.volume_id, replace(request, head=replace(request.head, pack=pack)))
    await market.owner._send("POST", "/ras/challenge", EndJob(market.user.submit(), "x" * 100_000))
    secret_id = SecretId.of(market.user.address, "KEY")
    market.user.send(OpenLocalJob(market.nonce(), market.user.deploy(secret_id), (secret_id,) * 1000, 100))
    # Python 3.12 calls this printable and 3.11 does not, so the check is lifted to get the entry on either.
    with mock.patch("ledger.rules.jobs.runner_registry._check_offer"):
        endpoint = replace(OFFER.endpoint, host=NEWER_THAN_UNICODE_14)
        market.hire(capabilities=(NEWER_THAN_UNICODE_14,), endpoint=endpoint)


async def fill(market, *, is_version_1):
    await Story(market).play()
    market.user.send(EndJob(market.user.submit(), AWKWARD_TEXT))
    if is_version_1:
        await add_what_only_version_1_takes(market)


def freeze(archive):
    with tempfile.TemporaryDirectory() as directory:
        with Market(Path(directory), **PARAMETERS) as market:
            trio.run(lambda: fill(market, is_version_1=Path(archive).name == "ledger-1.tar.xz"))
        with tarfile.open(archive, "w:xz") as tar:
            tar.add(directory, "ledger")


if __name__ == "__main__":
    freeze(sys.argv[1])
