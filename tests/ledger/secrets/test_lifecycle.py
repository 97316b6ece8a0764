from dataclasses import replace

import pytest

from cbfs.chain.instructions import Transfer
from cbfs.chain.jobs.actors import DeployActor
from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.secrets.committees import (
    ExpireDkgPending,
    ForcedDeregisterProxy,
    ProxyStatus,
    RegisterProxy,
    SecretScope,
    VouchForProxy,
)
from cbfs.chain.secrets.records import (
    DeleteSecret,
    DeleteSecretVersion,
    FinalizeSecretVersion,
    OwnCommittee,
    Policy,
    SetSecret,
    UpdateSecretPolicy,
    VersionState,
)
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.crypto.threshold.points import G2Bytes, HpkeKey
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address, Digest
from tests.support.committee import Member


def key_hash(room, key="KEY"):
    return SecretId.of(room.account, key).key_hash


async def test_a_ciphertext_is_taken_only_for_its_own_secret_version_and_epoch(keyed):
    good = await keyed.ciphertext("KEY", 2)
    infinity = G2Bytes(b"\xc0" + bytes(95))
    at_infinity = replace(good.wrapped_dek, ephemeral_u=infinity, aad=good.wrapped_dek.aad[:68] + infinity)
    for error, version, ciphertext in (
        (ConflictError, 3, await keyed.ciphertext("KEY", 3)),
        (ConflictError, 2, replace(good, wrap_epoch=2)),
        (InvalidError, 2, await keyed.ciphertext("OTHER", 2)),
        (InvalidError, 2, await keyed.ciphertext("KEY", 1)),
        (InvalidError, 2, replace(good, wrapped_dek=at_infinity)),
        (InvalidError, 2, replace(good, payload=keyed.stored.payload)),
    ):
        with pytest.raises(error):
            await keyed.owner.submit(SetSecret(key_hash(keyed), version, b"", None, ciphertext))
    await keyed.owner.submit(SetSecret(key_hash(keyed), 2, b"", None, good))


async def test_deleting_leaves_tombstones_frees_the_payload_and_never_reuses_a_number(keyed):
    await keyed.set(version=2, policy=Policy(tee_required=True))
    await keyed.owner.submit(DeleteSecretVersion(key_hash(keyed), 2))
    assert (await keyed.chain.secret(key_hash(keyed))).active_versions == (1,)
    await keyed.owner.submit(DeleteSecret(key_hash(keyed)))
    assert [(v.state, v.ciphertext) for v in await keyed.chain.versions(key_hash(keyed))] == [
        (VersionState.DELETED, None)
    ] * 2
    assert (await keyed.owner.open_volume(PAYLOAD_VOLUME)).volume.raw_size_bytes == 0
    with pytest.raises(NotFoundError):
        await keyed.owner.submit(DeleteSecret(key_hash(keyed)))
    with pytest.raises(ConflictError):
        await keyed.set(version=1)
    await keyed.set(version=3)
    await keyed.owner.submit(UpdateSecretPolicy(key_hash(keyed), Policy(())))
    topics = [topic.removeprefix("cbss.secret.") for topic in await keyed.topics() if ".secret." in topic]
    assert topics == ["created", "created", "deleted", "deleted", "created", "policy_updated"]


async def test_another_account_changes_nothing_and_the_payload_volume_is_not_for_files(keyed):
    for instruction in (DeleteSecret(key_hash(keyed)), UpdateSecretPolicy(key_hash(keyed), Policy(()))):
        with pytest.raises(NotFoundError):
            await keyed.bench.other.submit(instruction)
    assert await keyed.owner.volumes() == ()
    with pytest.raises(AuthError, match="holds your secrets"):
        await keyed.owner.delete_volume(keyed.bench.volume_id)


@pytest.mark.parameters(max_secrets_per_account=2, max_versions_per_secret=2, max_acl_actors=1)
async def test_quotas_hold_and_a_batch_that_breaks_one_changes_nothing(keyed):
    batch = [SetSecret(key_hash(keyed, key), 1, b"", None, await keyed.ciphertext(key, 1)) for key in "AB"]
    with pytest.raises(CapacityError, match="2 secrets"):
        await keyed.owner.submit_all(batch)
    assert len(await keyed.chain.secrets()) == 1
    await keyed.set(version=2)
    with pytest.raises(CapacityError, match="2 versions"):
        await keyed.set(version=3)
    with pytest.raises(CapacityError, match="1 actors"):
        await keyed.owner.submit(UpdateSecretPolicy(key_hash(keyed), Policy((Address.random(), Address.random()))))
    await keyed.owner.submit(DeleteSecret(key_hash(keyed)))
    await keyed.owner.submit_all(batch)


async def test_a_version_with_its_own_committee_waits_for_it_and_takes_it_along_when_deleted(room):
    scope, chosen = SecretScope(room.account, key_hash(room), 1), room.members[0].id
    request = SetSecret(scope.key_hash, 1, b"", None, OwnCommittee(2, 3, (chosen,)))
    for committee in (OwnCommittee(1, 3), OwnCommittee(4, 3), OwnCommittee(4, 17), OwnCommittee(4, 6)):
        with pytest.raises(InvalidError):
            await room.owner.submit(replace(request, content=committee))
    await room.begin(request, scope)
    room.bench.seconds += 7201
    await room.owner.submit(ExpireDkgPending(scope))
    assert await room.chain.versions(scope.key_hash) == ()
    key = await (await room.begin(request, scope)).finish()
    assert (key.committee.threshold, len(key.committee.members), chosen in key.committee.members) == (2, 3, True)
    assert (await room.chain.versions(scope.key_hash))[0].state is VersionState.PENDING
    finalize = FinalizeSecretVersion(scope.key_hash, 1, await room.ciphertext("KEY", 1))
    await room.owner.submit(finalize)
    with pytest.raises(NotFoundError):
        await room.owner.submit(finalize)
    await room.owner.submit(DeleteSecret(scope.key_hash))
    assert await room.chain.release_keys() == ()


async def test_a_manifest_may_shrink_and_never_grow(room):
    salt, first, second = Digest.random(), SecretId.of(room.account, "A"), SecretId.of(room.account, "B")
    await room.owner.submit(DeployActor(salt, (first, second)))
    await room.owner.submit(DeployActor(salt, (first,)))
    with pytest.raises(InvalidError, match="never gain"):
        await room.owner.submit(DeployActor(salt, (first, second)))


async def test_registration_needs_a_stake_and_a_usable_key_and_only_the_governor_forces_anyone_out(room):
    member = Member(room.bench)
    await room.owner.submit(Transfer(member.wallet.address, 20_000))
    with pytest.raises(InvalidError, match="at least"):
        await member.register(9_999)
    with pytest.raises(InvalidError, match="low order"):
        await member.ledger.submit(RegisterProxy(HpkeKey(bytes(32)), member.endpoint, 10_000))
    await member.register()
    for instruction in (ForcedDeregisterProxy(member.id), VouchForProxy(member.id)):
        with pytest.raises(AuthError, match="governor"):
            await member.ledger.submit(instruction)
    await room.bench.governor.submit(ForcedDeregisterProxy(member.id))
    assert (await room.proxy(member)).status is ProxyStatus.UNBONDING
