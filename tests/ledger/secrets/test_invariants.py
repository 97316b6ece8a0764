from dataclasses import replace

import pytest

from cbfs import tags
from cbfs.chain.instructions import RegisterRelay, possession_claim
from cbfs.chain.jobs.runners import RegisterRunner
from cbfs.chain.records import Region
from cbfs.chain.secrets.committees import RegisterProxy, RequestReshare, SecretScope
from cbfs.chain.secrets.records import OwnCommittee, SetSecret, VersionState
from cbfs.chain.secrets.releases import SubmitLivenessChallenge, challenge_hash
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.crypto.threshold.hpke import HpkeSecret
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError
from tests.support.ledger import NETWORK


async def test_each_wrap_has_its_own_ephemeral(keyed):
    wraps = [(await keyed.ciphertext("KEY", 2)).wrapped_dek for _ in range(3)]
    assert len({each.ephemeral_u for each in wraps}) == 3


async def test_a_version_keeps_its_epoch_through_a_resharing_and_a_pending_one_has_none(keyed):
    key_hash = SecretId.of(keyed.account, "KEY").key_hash
    assert (await (await keyed.begin(RequestReshare(keyed.scope))).finish()).committee.epoch == 2
    await keyed.begin(SetSecret(key_hash, 2, b"", None, OwnCommittee(2, 3)), SecretScope(keyed.account, key_hash, 2))
    assert [(each.state, each.wrap_epoch, each.ciphertext) for each in await keyed.chain.versions(key_hash)] == [
        (VersionState.ACTIVE, 1, keyed.stored),
        (VersionState.PENDING, None, None),
    ]


async def test_a_liveness_challenge_needs_its_runners_signature(keyed):
    request, proxy_id = await keyed.request(), keyed.members[0].id
    good = SubmitLivenessChallenge(request, proxy_id, keyed.wallet.sign(challenge_hash(request, proxy_id)))
    keyed.bench.seconds += 416
    for signature in (Wallet.random().sign(challenge_hash(request, proxy_id)), request.signature):
        with pytest.raises(AuthError, match="only the runner"):
            await keyed.owner.submit(replace(good, signature=signature))
    await keyed.owner.submit(good)


async def test_one_operator_stakes_apart_as_relay_proxy_and_runner(room):
    key, member, before = SigningKey.random(), room.members[0], await room.balance()
    possession = key.sign(possession_claim(NETWORK.chain_id, room.account))
    await room.owner.submit(RegisterRelay(key.public_key, possession, member.endpoint, 1, 10_000, Region(b"here")))
    await room.owner.submit(RegisterProxy(HpkeSecret.random().public_key, member.endpoint, 10_000))
    await room.owner.submit(RegisterRunner(10_000))
    assert before - await room.balance() == 30_000


def test_the_specified_tags_are_spelt_as_specified_and_no_tag_starts_another():
    used = {name: tag for name, tag in vars(tags).items() if isinstance(tag, bytes)}
    for name in (
        *("IBE", "RELEASE_REQUEST", "PARTIAL_SIGN_RESPONSE", "ROTATE_COMMITTEE"),
        *("LIVENESS_CHALLENGE", "SHARE_STORAGE", "DKG_SHARE_HPKE"),
    ):
        assert used[name] == f"cbss/{name.lower().replace('_', '-')}/v1".encode()
    assert not [(one, other) for one in used for other in used if one != other and used[one].startswith(used[other])]
