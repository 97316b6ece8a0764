from dataclasses import replace
from itertools import combinations

import pytest

from cbfs.chain.secrets import ceremony_messages
from cbfs.chain.secrets.ceremonies import DutyQuery, EndPhase, Phase, PostStatement
from cbfs.chain.secrets.ceremony_messages import Deal, Share, Statement
from cbfs.chain.secrets.committees import (
    DeregisterProxy,
    ExpireDkgPending,
    MemberSignature,
    ProxyStatus,
    RequestAccountDkg,
    RequestReshare,
    RotateCommittee,
)
from cbfs.chain.secrets.releases import DkgSabotage, SlashProxy
from cbfs.crypto.threshold import curve, ibe, sharing
from cbfs.crypto.threshold.envelope import SecretId, base_aad
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError
from cbss_agent.proxy.ceremony_participant import seal_share


def opens(room, holders, ciphertext):
    committee, aad = room.key.committee, base_aad(SecretId.of(room.account, "KEY"), 1, ciphertext.wrap_epoch)
    partials = {
        committee.index_of(m.id): curve.sign(m.shares[committee.ceremony_id], ibe.identity(aad)) for m in holders
    }
    return ibe.decrypt(ciphertext.wrapped_dek, room.payload, sharing.combine(partials), aad) == b"value"


def wrong_share(run, dealer, recipient):
    junk = curve.scalar_bytes(curve.random_scalar())
    share = ceremony_messages.sign(dealer.wallet, run.terms, recipient.id, Share(junk, junk))
    run.swap(
        dealer,
        "deals",
        recipient,
        seal_share(dealer.wallet, run.terms, recipient.id, recipient.hpke_secret.public_key, share),
    )
    return share


def garble(run, dealer, recipient):
    run.swap(
        dealer, "deals", recipient, ceremony_messages.sign(dealer.wallet, run.terms, recipient.id, Deal(b"noise" * 20))
    )


def say(run, member, phase, **fields):
    run.forged[member.id, phase] = ceremony_messages.sign(member.wallet, run.terms, None, Statement(phase, **fields))


async def test_any_four_of_five_open_a_secret_and_the_bond_comes_back(room):
    before = await room.balance()
    run = await room.begin()
    assert await room.balance() == before - 1000
    key = await run.finish()
    assert run.phases == [Phase.COMMIT, Phase.REVIEW, Phase.EXTRACT, Phase.CHECK, Phase.SIGN]
    assert (len(key.holders), await room.balance(), await room.slashed()) == (5, before, set())
    stored = await room.set()
    assert all(opens(room, four, stored) for four in combinations(room.members, 4))
    assert {"cbss.proxy.registered", "cbss.dkg.requested", "cbss.committee.rotated"} <= set(await room.topics())


async def test_the_first_round_says_nothing_of_the_key(room):
    run = await room.begin()
    key = await run.finish()
    first_round = sharing.weighted_sum(list(run.transcript.commitments.values()), list(run.transcript.weights.values()))
    assert first_round[0] != key.committee.master_key


@pytest.mark.parametrize(
    "phase", [Phase.COMMIT, Phase.REVIEW, Phase.EXTRACT, Phase.CHECK, Phase.SIGN], ids=lambda p: p.name
)
async def test_a_member_may_die_in_any_phase_and_is_not_slashed(room, phase):
    run = await room.begin()
    run.silent[room.members[0].id] = phase
    key = await run.finish()
    assert (len(key.holders), await room.slashed()) == (4, set())
    assert opens(room, room.members[1:], await room.set())


@pytest.mark.parametrize("lies", [False, True])
async def test_a_qualified_dealer_cannot_change_the_key_by_withholding_or_faking_its_part(room, lies):
    run, dealer = await room.begin(), room.members[0]
    parts = [each.notes.extraction for each in run.participants.values()]
    if lies:
        run.alter(dealer, extraction=sharing.commit(sharing.random_polynomial(4)))
    else:
        run.silent[dealer.id] = Phase.EXTRACT
    key = await run.finish()
    assert key.committee.commitments == sharing.weighted_sum(parts, list(run.transcript.weights.values()))
    assert await room.slashed() == ({dealer.id} if lies else set())


async def test_a_deal_that_was_lost_is_delivered_without_being_made_public(room):
    run, victim = await room.begin(), room.members[0]
    run.lost = {(dealer.id, victim.id) for dealer in room.members[1:]}
    key = await run.finish()
    assert (len(key.holders), len(run.transcript.qualified)) == (5, 5)
    assert not any(isinstance(message.content, Share) for _, message, _ in run.transcript.exhibits(*Phase))


@pytest.mark.parameters(default_committee_size=8)
async def test_every_cheater_is_named_and_the_key_is_made_without_them(room):
    await room.add(3)
    run = await room.begin()
    first, second, third, *honest = room.members
    wrong_share(run, first, honest[0])
    wrong_share(run, second, honest[1])
    run.alter(third, commitments=run.participants[third.id].notes.commitments[:2])
    await run.finish()
    assert await room.slashed() == {first.id, second.id, third.id}
    assert set(run.transcript.qualified) == {member.id for member in honest}
    proxy = await room.proxy(first)
    assert (proxy.stake, proxy.status, proxy.health_bps) == (9500, ProxyStatus.SUSPENDED, 7500)
    assert opens(room, honest[:4], await room.set())


@pytest.mark.parametrize("victims", [1, 2])
async def test_a_deal_that_does_not_open_is_justified_unless_more_than_f_accuse(room, victims):
    run, dealer = await room.begin(), room.members[0]
    for victim in room.members[1 : 1 + victims]:
        garble(run, dealer, victim)
    key = await run.finish()
    assert len(key.holders) == 5
    named = [event.subject[:32] for event in await room.owner.events() if event.topic == "cbss.dkg.accused"]
    assert (dealer.id in run.transcript.qualified, named) == ((True, []), (False, [dealer.id]))[victims - 1]


async def test_an_owner_who_chooses_false_accusers_gets_nobody_slashed(keyed):
    liars = await keyed.add(2)
    run = await keyed.begin(RequestReshare(keyed.scope, tuple(member.id for member in liars + keyed.members[:3])))
    for liar in liars:
        deals = (run.participants[dealer].deal_for(liar.id) for dealer in run.terms.dealers)
        say(run, liar, Phase.REVIEW, exhibits=tuple(deals))
    assert await run.until(Phase.AGREED) is Phase.FAILED
    await keyed.owner.submit(ExpireDkgPending(keyed.scope))
    assert await keyed.slashed() == set()


async def test_a_lying_recipient_gets_no_honest_dealer_slashed_or_excluded(keyed):
    earlier = await keyed.begin(RequestReshare(keyed.scope))
    await earlier.finish()
    run, (liar, honest, bystander, *_) = await keyed.begin(RequestReshare(keyed.scope)), keyed.members
    notes, old = run.participants[honest.id].notes, earlier.participants[honest.id].notes
    mine, theirs = (run.terms.members.index(each.id) for each in (liar, bystander))
    forgery = ceremony_messages.sign(liar.wallet, run.terms, liar.id, Share(*[curve.scalar_bytes(sharing.ZERO)] * 2))
    forgery = replace(forgery, body=forgery.body.replace(liar.id, honest.id, 1))
    exhibits = (notes.deals[mine], notes.deals[theirs], notes.shares[mine], old.shares[mine], forgery)
    say(run, liar, Phase.REVIEW, missing=tuple(run.terms.members), exhibits=exhibits)
    await run.until(Phase.SIGN)
    for evidence in exhibits:
        with pytest.raises((AuthError, NotFoundError)):
            await liar.ledger.submit(SlashProxy(honest.id, DkgSabotage(evidence)))
    await run.finish()
    assert (len(run.transcript.qualified), await keyed.slashed()) == (5, set())
    assert {member for _, member in run.transcript.justified} == {liar.id}


async def test_a_wrong_share_is_evidence_on_its_own_against_its_dealer_only_and_once(room):
    run, (dealer, victim, *_) = await room.begin(), room.members
    evidence = DkgSabotage(wrong_share(run, dealer, victim))
    await run.until(Phase.REVIEW)
    with pytest.raises(AuthError):
        await dealer.ledger.submit(SlashProxy(victim.id, evidence))
    await victim.ledger.submit(SlashProxy(dealer.id, evidence))
    with pytest.raises(ConflictError):
        await victim.ledger.submit(SlashProxy(dealer.id, evidence))
    await run.finish()
    assert (await room.proxy(dealer)).stake == 9500


async def test_a_statement_is_taken_once_from_a_participant_in_its_phase(room):
    run, member = await room.begin(), room.members[0]
    [stranger] = await room.add(1)

    async def post(sender, phase):
        await room.owner.submit(PostStatement(ceremony_messages.sign(sender.wallet, run.terms, None, Statement(phase))))

    with pytest.raises(AuthError):
        await post(stranger, Phase.COMMIT)
    with pytest.raises(ConflictError, match="COMMIT phase"):
        await post(member, Phase.EXTRACT)
    await post(member, Phase.COMMIT)
    with pytest.raises(ConflictError, match="has already posted"):
        await post(member, Phase.COMMIT)
    with pytest.raises(ConflictError, match="not overdue"):
        await room.owner.submit(EndPhase(run.terms.ceremony_id, Phase.COMMIT))


async def test_with_two_dead_the_ceremony_waits_and_then_expires(room):
    before, run = await room.balance(), await room.begin()
    run.silent = {member.id: Phase.COMMIT for member in room.members[:2]}
    with pytest.raises(ConflictError, match="too few"):
        await run.finish()
    with pytest.raises(ConflictError, match="time left"):
        await room.bench.other.submit(ExpireDkgPending(room.scope))
    room.bench.seconds += 7200
    await room.bench.other.submit(ExpireDkgPending(room.scope))
    assert (await room.balance(), await room.balance(room.bench.identities[1].address)) == (before - 50, 10**6 + 1)
    assert "cbss.dkg.expired" in await room.topics()
    await (await room.begin()).finish()


@pytest.mark.slow
async def test_old_secrets_open_after_two_reshares_onto_other_members(keyed):
    public_key, first = keyed.key.committee.master_key, keyed.key.committee
    for size in (6, 16):
        members = await keyed.add(size)
        run = await keyed.begin(RequestReshare(keyed.scope, tuple(member.id for member in members)))
        run.silent[run.terms.dealers[0]] = Phase.COMMIT
        key = await run.finish()
    assert (key.committee.epoch, key.committee.master_key, len(key.holders)) == (3, public_key, 16)
    assert opens(keyed, members[-4:], keyed.stored)
    duties = await keyed.chain.duties(DutyQuery(first.members[0], (first.ceremony_id, key.committee.ceremony_id)))
    assert duties.spent == (first.ceremony_id,)


async def test_a_dealer_that_reshares_another_secret_is_left_out_and_slashed(keyed):
    cheater, ceremony_id = keyed.members[0], keyed.key.committee.ceremony_id
    cheater.shares[ceremony_id] = curve.random_scalar()
    await (await keyed.begin(RequestReshare(keyed.scope))).finish()
    assert await keyed.slashed() == {cheater.id}
    assert opens(keyed, keyed.members[1:], keyed.stored)


async def test_a_rotation_needs_a_threshold_of_both_committees_and_the_same_key(keyed):
    new = await keyed.add(5)
    run = await keyed.begin(RequestReshare(keyed.scope, tuple(member.id for member in new)))
    await run.until(Phase.AGREED)
    good = run.transcript.result
    for short in ("new_signatures", "prior_signatures"):
        with pytest.raises(AuthError, match="too few"):
            await keyed.owner.submit(replace(good, **{short: getattr(good, short)[:3] * 2}))
    committee = replace(good.rotation.committee, commitments=sharing.commit(sharing.random_polynomial(4)))
    other = replace(good.rotation, committee=committee)
    everyone = tuple(MemberSignature(m.id, m.wallet.sign(other.signing_hash())) for m in keyed.members)
    with pytest.raises(InvalidError, match="keep the public key"):
        await keyed.owner.submit(RotateCommittee(other, everyone, everyone))
    await keyed.owner.submit(good)
    with pytest.raises(NotFoundError):
        await keyed.owner.submit(good)


async def due(room, member, *, has_share=True):
    shares = (room.key.committee.ceremony_id,) * has_share
    return bool((await room.chain.duties(DutyQuery(member.id, shares))).reshares_due)


async def test_a_resharing_falls_due_on_schedule_and_for_a_missing_share(keyed):
    member = keyed.members[0]
    assert not await due(keyed, member, has_share=False)
    with pytest.raises(AuthError):
        await member.ledger.submit(RequestReshare(keyed.scope))
    keyed.bench.seconds += 100
    assert (await due(keyed, member), await due(keyed, member, has_share=False)) == (False, True)
    keyed.bench.seconds += 86_400
    assert await due(keyed, member)
    with pytest.raises(AuthError):
        await member.ledger.submit(RequestReshare(keyed.scope, tuple(keyed.by_id)))
    await keyed.bench.other.submit(RequestReshare(keyed.scope))
    assert (await (await keyed.run()).finish()).committee.epoch == 2


async def test_a_leaving_proxy_is_replaced_and_only_then_gets_its_stake_back(keyed):
    leaver, stayer, [spare] = *keyed.members[:2], await keyed.add(1)
    await leaver.ledger.submit(DeregisterProxy())
    assert await due(keyed, stayer)
    with pytest.raises(ConflictError, match="more blocks"):
        await leaver.ledger.submit(DeregisterProxy())
    keyed.bench.seconds += 86_400
    with pytest.raises(ConflictError, match="still holds"):
        await leaver.ledger.submit(DeregisterProxy())
    await stayer.ledger.submit(RequestReshare(keyed.scope))
    key = await (await keyed.run()).finish()
    assert set(key.committee.members) == keyed.by_id.keys() - {leaver.id} >= {spare.id}
    await leaver.ledger.submit(DeregisterProxy())
    assert await keyed.balance(leaver.wallet.address) == 10_000
    assert "cbss.proxy.deregistered" in await keyed.topics()


@pytest.mark.parameters(proxy_soak_period=500)
async def test_a_proxy_soaks_before_it_is_drawn(room):
    with pytest.raises(CapacityError, match="eligible"):
        await room.owner.submit(RequestAccountDkg())
    room.bench.seconds += 500
    await room.begin()


async def test_lots_cannot_be_drawn_in_a_batch_that_could_be_undone(room):
    with pytest.raises(InvalidError, match="on its own"):
        await room.owner.submit_all([RequestAccountDkg(), ExpireDkgPending(room.scope)])


async def test_a_member_that_missed_a_resharing_may_ask_at_once_or_else_is_replaced(keyed):
    absent, other = keyed.members[:2]
    run = await keyed.begin(RequestReshare(keyed.scope))
    run.silent[absent.id] = Phase.COMMIT
    await run.finish()
    assert (await due(keyed, absent, has_share=False), await due(keyed, other)) == (True, False)
    [spare] = await keyed.add(1)
    assert await due(keyed, other)
    await other.ledger.submit(RequestReshare(keyed.scope))
    assert set((await keyed.run()).terms.members) == keyed.by_id.keys() - {absent.id} >= {spare.id}
