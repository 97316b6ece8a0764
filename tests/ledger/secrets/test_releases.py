from dataclasses import replace

import pytest

from cbfs import tags
from cbfs.chain.instructions import Transfer
from cbfs.chain.jobs.actors import Attestation, SubmitAttestation, TrustAttestor, local_actor
from cbfs.chain.secrets.committees import CeremonyId, ProxyStatus, RequestReshare, VouchForProxy
from cbfs.chain.secrets.records import DeleteSecret, Policy, UpdateSecretPolicy
from cbfs.chain.secrets.releases import (
    ChallengeState,
    Equivocation,
    Excuse,
    ExpireLivenessChallenge,
    InvalidPartial,
    LivenessChallengeResponse,
    Served,
    SlashProxy,
    SubmitLivenessChallenge,
    authentic_request,
    challenge_hash,
)
from cbfs.chain.signed import Signed
from cbfs.codec import decode
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.threshold import curve
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.crypto.threshold.points import G1Bytes
from cbfs.errors import AuthError, CapacityError, ConflictError, NotFoundError
from cbfs.ids import Digest, JobId
from tests.support.ledger import NETWORK

WRONG = curve.g1_bytes(curve.hash_to_g1(b"wrong", b"test"))


async def set_policy(room, **fields):
    await room.owner.submit(UpdateSecretPolicy(SecretId.of(room.account, "KEY").key_hash, Policy(**fields)))


async def test_four_receipts_complete_a_release_and_each_earns_its_fee(keyed):
    request = await keyed.request()
    before = await keyed.balance()
    for member in keyed.members[:4]:
        await member.ledger.submit(keyed.receipt(member, request))
        with pytest.raises(ConflictError):
            await member.ledger.submit(keyed.receipt(member, request))
    with pytest.raises(ConflictError):
        await keyed.owner.submit(keyed.receipt(keyed.members[4], request))
    assert (await keyed.balance(), await keyed.balance(keyed.members[0].wallet.address)) == (before - 4, 1)
    assert (await keyed.topics())[-5:] == ["cbss.release.receipt_recorded"] * 4 + ["cbss.secret.released"]
    [release] = await keyed.chain.releases(0)
    assert [each.proxy_id for each in release.receipts] == [member.id for member in keyed.members[:4]]


async def test_the_ledger_never_holds_a_partial_signature_of_the_secret(keyed):
    request = await keyed.request()
    for member in keyed.members[:4]:
        await member.ledger.submit(keyed.receipt(member, request))
    keyed.bench.close()
    stored = b"".join(path.read_bytes() for path in keyed.bench.directory.rglob("*.mdb"))
    for member in keyed.members[:4]:
        assert decode(Served, keyed.receipt(member, request).receipt.body).signature in stored
        assert decode(Served, keyed.response(member, request).body).signature not in stored


async def test_a_receipt_is_refused_for_each_thing_that_can_be_wrong(keyed):
    member, other = keyed.members[:2]
    request = await keyed.request()
    good = keyed.receipt(member, request)
    for receipt in (
        keyed.receipt(member, request, signature=WRONG),
        keyed.receipt(member, request, proxy_id=other.id),
        keyed.receipt(member, request, epoch=2),
        replace(good, request=await keyed.request()),
        replace(good, request=replace(request, signature=member.wallet.sign(request.hash(tags.RELEASE_REQUEST)))),
        replace(good, receipt=keyed.response(member, request)),
        keyed.receipt(member, await keyed.request(request_block=keyed.bench.seconds + 1)),
        keyed.receipt(member, await keyed.request(job_id=JobId.random())),
        keyed.receipt(member, await keyed.request(user=1)),
    ):
        with pytest.raises(AuthError):
            await member.ledger.submit(receipt)
    await set_policy(keyed, actors=())
    with pytest.raises(AuthError, match="policy"):
        await member.ledger.submit(good)
    await set_policy(keyed)
    keyed.bench.seconds += 385
    with pytest.raises(AuthError, match="stale"):
        await member.ledger.submit(good)
    fresh = keyed.receipt(member, await keyed.request())
    await keyed.owner.submit(DeleteSecret(SecretId.of(keyed.account, "KEY").key_hash))
    with pytest.raises(NotFoundError, match="deleted"):
        await member.ledger.submit(fresh)


async def test_another_account_needs_an_entry_of_its_own(keyed):
    actor = local_actor(keyed.bench.identities[1].address, SecretId.of(keyed.account, "KEY"))
    await set_policy(keyed, actors=(actor,))
    await keyed.owner.submit(keyed.receipt(keyed.members[0], await keyed.request(user=1)))
    with pytest.raises(AuthError, match="policy"):
        await keyed.owner.submit(keyed.receipt(keyed.members[0], await keyed.request()))


async def test_receipts_of_the_last_epoch_are_taken_through_the_grace_window(keyed):
    request, old = await keyed.request(), keyed.key.committee
    await (await keyed.begin(RequestReshare(keyed.scope))).finish()
    keyed.bench.seconds += 100
    await keyed.owner.submit(keyed.receipt(keyed.members[0], request, old))
    keyed.bench.seconds += 1
    with pytest.raises(AuthError, match="epoch"):
        await keyed.owner.submit(keyed.receipt(keyed.members[1], request, old))
    for _ in range(5):
        key = await (await keyed.begin(RequestReshare(keyed.scope))).finish()
    assert [prior.committee.epoch for prior in key.prior] == [3, 4, 5, 6]


@pytest.mark.parameters(max_release_overdraft_fees=2)
async def test_an_actor_that_cannot_pay_has_a_small_overdraft(keyed):
    request = await keyed.request()
    await keyed.owner.submit(Transfer(keyed.bench.identities[1].address, await keyed.balance()))
    for member in keyed.members[:2]:
        await member.ledger.submit(keyed.receipt(member, request))
    third = keyed.members[2]
    with pytest.raises(CapacityError, match="overdraft"):
        await third.ledger.submit(keyed.receipt(third, request))
    await keyed.bench.other.submit(Transfer(keyed.account, 10))
    await third.ledger.submit(keyed.receipt(third, request))
    assert await keyed.balance() == 7


async def test_a_tee_secret_needs_a_current_attestation_by_a_trusted_key(keyed):
    await set_policy(keyed, tee_required=True)
    attestor, bench = SigningKey.random(), keyed.bench
    claim = Attestation(NETWORK.chain_id, keyed.account, Digest.random(), bench.clock() + 60_000, attestor.public_key)
    attestation = SubmitAttestation(claim, attestor.sign(claim.signing_bytes()))

    async def is_released():
        try:
            await keyed.owner.submit(keyed.receipt(keyed.members[0], await keyed.request()))
        except AuthError:
            return False
        return True

    with pytest.raises(AuthError, match="does not trust"):
        await keyed.owner.submit(attestation)
    with pytest.raises(AuthError, match="governor"):
        await keyed.members[0].ledger.submit(TrustAttestor(attestor.public_key, True))
    await bench.governor.submit(TrustAttestor(attestor.public_key, True))
    for sender, wrong in ((bench.other, attestation), (keyed.owner, replace(attestation, signature=bytes(64)))):
        with pytest.raises(AuthError):
            await sender.submit(wrong)
    assert not await is_released()
    await keyed.owner.submit(attestation)
    assert await is_released()
    await bench.governor.submit(TrustAttestor(attestor.public_key, False))
    assert not await is_released()
    await bench.governor.submit(TrustAttestor(attestor.public_key, True))
    bench.seconds += 60
    assert not await is_released()


@pytest.mark.parametrize(
    "signature", [WRONG, G1Bytes(b"\xc0" + bytes(47)), G1Bytes(b"\xff" * 48)], ids=["wrong", "identity", "junk"]
)
async def test_a_wrong_partial_costs_five_per_cent_once(keyed, signature):
    liar, request = keyed.members[0], await keyed.request()
    slash = SlashProxy(liar.id, InvalidPartial(request, keyed.response(liar, request, signature=signature, epoch=99)))
    await keyed.owner.submit(slash)
    proxy = await keyed.proxy(liar)
    assert (proxy.stake, proxy.status, (await keyed.topics())[-1]) == (
        9500,
        ProxyStatus.SUSPENDED,
        "cbss.proxy.slashed",
    )
    again = await keyed.request()
    with pytest.raises(ConflictError):
        await keyed.owner.submit(
            SlashProxy(liar.id, InvalidPartial(again, keyed.response(liar, again, signature=signature)))
        )
    await keyed.owner.submit(Transfer(liar.wallet.address, 500))
    await liar.register()
    await keyed.bench.governor.submit(VouchForProxy(liar.id))
    keyed.bench.seconds += 100_000
    with pytest.raises(ConflictError):
        await keyed.owner.submit(slash)


async def test_two_answers_to_one_request_cost_half(keyed):
    liar, request = keyed.members[0], await keyed.request()
    answers = keyed.response(liar, request), keyed.response(liar, request, signature=WRONG)
    await keyed.owner.submit(SlashProxy(liar.id, Equivocation(*answers)))
    assert (await keyed.proxy(liar)).stake == 5000


async def test_a_dishonest_runner_cannot_get_an_honest_proxy_slashed(keyed):
    honest, liar = keyed.members[:2]
    await keyed.set("OTHER")
    request, other, first_epoch = await keyed.request(), await keyed.request("OTHER"), keyed.key.committee
    answer = keyed.response(honest, request)
    await (await keyed.begin(RequestReshare(keyed.scope))).finish()
    resigned = Signed.by(keyed.wallet, tags.RELEASE_REQUEST, replace(authentic_request(request), serve_epoch=2))
    altered = Signed.by(keyed.wallet, tags.PARTIAL_SIGN_RESPONSE, replace(decode(Served, answer.body), signature=WRONG))
    elsewhere = keyed.response(honest, request, first_epoch, ceremony_id=CeremonyId.random(), signature=WRONG)
    for evidence in (
        InvalidPartial(request, answer),
        InvalidPartial(other, answer),
        InvalidPartial(resigned, answer),
        InvalidPartial(request, altered),
        InvalidPartial(request, replace(altered, signature=answer.signature)),
        InvalidPartial(request, keyed.receipt(honest, request, first_epoch).receipt),
        InvalidPartial(request, keyed.response(liar, request, first_epoch, signature=WRONG)),
        InvalidPartial(request, elsewhere),
        Equivocation(answer, answer),
        Equivocation(answer, keyed.response(honest, request, first_epoch, served_at=9)),
        Equivocation(answer, keyed.response(honest, other, first_epoch)),
        Equivocation(answer, keyed.response(honest, resigned)),
        Equivocation(answer, keyed.response(liar, request, first_epoch)),
        Equivocation(answer, keyed.receipt(honest, request, first_epoch).receipt),
        Equivocation(answer, altered),
        Equivocation(answer, elsewhere),
    ):
        with pytest.raises(AuthError):
            await keyed.owner.submit(SlashProxy(honest.id, evidence))
    await keyed.owner.submit(DeleteSecret(SecretId.of(keyed.account, "KEY").key_hash))
    await keyed.set(version=2)
    with pytest.raises(AuthError, match="no fault"):
        await keyed.owner.submit(SlashProxy(honest.id, InvalidPartial(request, answer)))
    assert await keyed.slashed() == set()


def challenge(room, request, member):
    return SubmitLivenessChallenge(request, member.id, room.wallet.sign(challenge_hash(request, member.id)))


async def test_a_challenge_is_resolved_excused_or_left_unanswered(keyed):
    request, (served, excused, silent, *_) = await keyed.request(), keyed.members
    release_id = authentic_request(request).release_id
    await served.ledger.submit(keyed.receipt(served, request))
    before = await keyed.balance()
    with pytest.raises(ConflictError, match="too early"):
        await keyed.owner.submit(challenge(keyed, request, silent))
    keyed.bench.seconds += 416
    with pytest.raises(AuthError):
        await keyed.bench.other.submit(challenge(keyed, request, silent))
    for member in (served, excused, silent):
        await keyed.owner.submit(challenge(keyed, request, member))
    await excused.ledger.submit(LivenessChallengeResponse(release_id, Excuse.NEVER_RECEIVED))
    with pytest.raises(ConflictError, match="time left"):
        await keyed.owner.submit(ExpireLivenessChallenge(release_id, silent.id))
    keyed.bench.seconds += 65
    await keyed.bench.other.submit(ExpireLivenessChallenge(release_id, silent.id))
    states = [(await keyed.chain.challenge(release_id, member.id)).state for member in (served, excused, silent)]
    assert states == [ChallengeState.RESOLVED, ChallengeState.UNVERIFIABLE, ChallengeState.UNANSWERED]
    assert (await keyed.balance(), await keyed.balance(served.wallet.address)) == (before - 100, 101)
    assert [(await keyed.proxy(member)).health_bps for member in (excused, silent)] == [10_000, 9750]
    keyed.bench.seconds += 100
    assert ((await keyed.proxy(silent)).health_bps, await keyed.slashed()) == (9850, set())
    assert {f"cbss.liveness.{topic}" for topic in ("challenge", "response", "expired")} <= set(await keyed.topics())


@pytest.mark.parameters(liveness_unanswered_decrement_bps=9900, governance_review_blocks=500)
async def test_a_proxy_that_stays_unhealthy_is_passed_over_and_flagged(keyed):
    request, silent = await keyed.request(), keyed.members[0]
    keyed.bench.seconds += 416
    await keyed.owner.submit(challenge(keyed, request, silent))
    keyed.bench.seconds += 65
    await keyed.owner.submit(ExpireLivenessChallenge(authentic_request(request).release_id, silent.id))
    seen = []
    for _ in range(3):
        listed = next(each for each in await keyed.chain.proxies() if each.proxy.proxy_id == silent.id)
        seen.append((listed.eligible, listed.flagged_for_review))
        keyed.bench.seconds += 500
    assert seen == [(False, False), (False, True), (True, False)]
