"""A ledger's life in brief, in which the rules accept every instruction at least once.

An instruction becomes a seed only if it is sent alone or first in its batch. Whatever is ended or deleted is a spare,
so that a secret, a relay, a role and open jobs are left for the sketches, which start from the last stage.
"""

from dataclasses import replace

from cbfs.auth.tokens import AccessMode
from cbfs.chain import custody
from cbfs.chain.attachments import Attachment
from cbfs.chain.instructions import TopUpVolume
from cbfs.chain.jobs import actors, entitlements
from cbfs.chain.jobs import records as job_records
from cbfs.chain.jobs.runners import DeregisterRunner
from cbfs.chain.records import SnapshotRecord
from cbfs.chain.requests import CreateSnapshot
from cbfs.chain.secrets import ceremony_messages, committees, releases
from cbfs.chain.secrets import records as secret_records
from cbfs.chain.secrets.ceremonies import Phase
from cbfs.codec import encode
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.threshold import curve
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.ids import Digest
from tests.support.committee import Room
from tests.support.ledger import NETWORK
from tests.support.market import VOTE

PARAMETERS = {
    # Each timer that fires during a wait takes a stage, so the waits are short.
    "proxy_soak_period": 0,
    "min_challenge_delay": 1,
    "liveness_response_blocks": 2,
    "dkg_finalize_blocks": 10,
    "por_challenge_interval": 60,
    "rent_epoch": 60,
    "relay_unstake_delay": 1,
    # At a price of zero, the rules that move money return early.
    "storage_fee_per_gib_epoch": 2**30,
    "transfer_fee_per_gib": 2**30,
    "attachment_fee": 1,
}


class Story:
    def __init__(self, market):
        self.market, self.room = market, Room(market)

    async def play(self):
        market, room = self.market, self.room
        await room.add(5)
        await (await room.begin()).finish()
        await room.set()
        request = await self._release()
        await self._edit_a_secret()
        await self._discipline_proxies(request)
        relay, object_id = await self._store()
        await self._retire_a_relay()
        self._attest()
        self._entitle()
        self._run_local_jobs()
        job_id = self._run_hired_jobs()

        self.wallets = (*market.wallets, *(each.wallet for each in (*market.parties.values(), *room.members)))
        self.records = (await market.volume(), room.key, job_id, market.actor, relay)
        self.path_names = {
            "volume": market.volume_id,
            "node": relay,
            "object": object_id,
            "address": market.user.address,
            "digits": job_id.hex()[:9],
            "scope": encode(room.scope, committees.Scope).hex(),
            "proxy": room.members[0].id,
            "key": SecretId.of(room.account, "KEY").key_hash.hex(),
            "release": releases.authentic_request(request).release_id.hex(),
        }

    async def _release(self):
        room, user = self.room, self.market.user
        request, (served, excused, silent, *_) = await room.request(), room.members
        release_id = releases.authentic_request(request).release_id
        await served.ledger.submit(room.receipt(served, request))
        self.market.wait(PARAMETERS["min_challenge_delay"])
        for member in (excused, silent):
            signature = user.wallet.sign(releases.challenge_hash(request, member.id))
            user.send(releases.SubmitLivenessChallenge(request, member.id, signature))
        await excused.ledger.submit(releases.LivenessChallengeResponse(release_id, releases.Excuse.NEVER_RECEIVED))
        self.market.wait(PARAMETERS["liveness_response_blocks"] + 1)
        user.send(releases.ExpireLivenessChallenge(release_id, silent.id))
        return request

    async def _edit_a_secret(self):
        room, user, account_key = self.room, self.market.user, self.room.key
        key_hash = SecretId.of(room.account, "SPARE").key_hash
        await room.set("SPARE")
        second = secret_records.SetSecret(key_hash, 2, b"label", None, secret_records.OwnCommittee(2, 3))
        run = await room.begin(second, committees.SecretScope(room.account, key_hash, 2))
        # A phase has to be ended only if it waits for somebody.
        run.silent[run.terms.members[0]] = Phase.SIGN
        await run.finish()
        user.send(secret_records.FinalizeSecretVersion(key_hash, 2, await room.ciphertext("SPARE", 2)))
        room.key = account_key
        user.send(
            secret_records.UpdateSecretPolicy(
                key_hash, secret_records.Policy((self.market.actor,), True, ("example.test",))
            )
        )
        user.send(secret_records.DeleteSecretVersion(key_hash, 1))
        user.send(secret_records.DeleteSecret(key_hash))

    async def _discipline_proxies(self, request):
        room, user, governor = self.room, self.market.user, self.market.treasury
        _, victim, dealer, liar, waverer = room.members
        run = await room.begin(committees.RequestReshare(room.scope, tuple(each.id for each in room.members)))
        await run.until(Phase.REVIEW)
        junk = curve.scalar_bytes(curve.random_scalar())
        share = ceremony_messages.sign(dealer.wallet, run.terms, victim.id, ceremony_messages.Share(junk, junk))
        user.send(releases.SlashProxy(dealer.id, releases.DkgSabotage(share)))
        self.market.wait(PARAMETERS["dkg_finalize_blocks"] + 1)
        user.send(committees.ExpireDkgPending(room.scope))

        wrong = curve.g1_bytes(curve.hash_to_g1(b"wrong", b"test"))
        lie = room.response(liar, request, signature=wrong)
        user.send(releases.SlashProxy(liar.id, releases.InvalidPartial(request, lie)))
        answers = room.response(waverer, request), room.response(waverer, request, signature=wrong)
        user.send(releases.SlashProxy(waverer.id, releases.Equivocation(*answers)))
        governor.send(committees.VouchForProxy(victim.id))
        governor.send(committees.ForcedDeregisterProxy(waverer.id))
        await liar.ledger.submit(committees.DeregisterProxy())

    async def _store(self):
        market, operator = self.market, self.market.stranger
        await market.create()
        market.user.send(TopUpVolume(market.volume_id, 100_000))
        relay, object_id = await market.add_relay(), await market.store(100)
        await market.claim(relay, object_id)
        await market.beat(relay)
        await market.owner.post(SnapshotRecord, f"/ras/volumes/{market.volume_id}/snapshots", CreateSnapshot("name", 1))
        market.advance((await market.duties(relay)).next_challenge_at)
        operator.send(market.proof_for(relay, (await market.duties(relay)).challenge))
        operator.send(custody.ReportTransfers(relay, (custody.Served(market.volume_id, 100),)))
        operator.send(custody.ClaimSettlement(relay))
        return relay, object_id

    async def _retire_a_relay(self):
        market, operator, relay = self.market, self.market.stranger, await self.market.add_relay()
        for step in (custody.DrainRelay, custody.ReinstateRelay, custody.DrainRelay, market.emptiness):
            operator.send(step(relay))
        market.wait(PARAMETERS["relay_unstake_delay"])
        operator.send(custody.UnstakeRelay(relay))

    def _attest(self):
        market, attestor = self.market, SigningKey.random()
        market.treasury.send(actors.TrustAttestor(attestor.public_key, True))
        until_ms = market.clock() + 60_000
        claim = actors.Attestation(
            NETWORK.chain_id, market.user.address, Digest.random(), until_ms, attestor.public_key
        )
        market.user.send(actors.SubmitAttestation(claim, attestor.sign(claim.signing_bytes())))

    def _entitle(self):
        owner, holder, third = self.market.user, self.market.stranger, self.market.treasury
        right = entitlements.job_submission(self.market.actor)
        terms = entitlements.Constraints(0, 1000, 10, 1000, 10_000, entitlements.RateLimit(2, 5), delegation_depth=1)
        granted = entitlements.Entitlement(owner.address, holder.address, right, terms).entitlement_id
        owner.send(entitlements.GrantEntitlement(holder.address, right, terms))
        holder.send(entitlements.DelegateEntitlement(granted, third.address, replace(terms, delegation_depth=0)))
        owner.send(entitlements.RevokeEntitlement(granted))
        role_id = entitlements.role_id_of(owner.address, b"role")
        owner.send(
            entitlements.CreateRole(b"role", (right, entitlements.pool_membership(owner.address + b"pool")), terms)
        )
        for party in (holder, third):
            owner.send(entitlements.AssignRole(role_id, party.address))
        owner.send(entitlements.RevokeRole(role_id, third.address))

    def _attachments(self, digit):
        return (Attachment(self.market.volume_id, AccessMode.READ_WRITE, f"/{digit * 24}/", b"", 1000, 1, "out"),)

    def _run_local_jobs(self):
        market, user = self.market, self.market.user
        secret_id = SecretId.of(user.address, "KEY")
        user.send(job_records.OpenLocalJob(market.nonce(), user.deploy(secret_id), (secret_id,), 100))
        user.send(job_records.AttachLocally(nonce := market.nonce(), market.actor, self._attachments("a")))
        user.accept(job_id := job_records.job_id_of(user.address, nonce))
        user.send(job_records.RenewJob(job_id))
        user.send(job_records.EndJob(job_id, "", b"0"))

    def _run_hired_jobs(self):
        market, user = self.market, self.market.user
        runners = [market.hire() for _ in range(3)]
        runners[0].beat()
        market.finish(user.submit(verification=VOTE), b'{"a": [1]}', b'{"a": [1]}', b"2")
        [runner] = market.seated(doomed := user.submit())
        runner.accept(doomed)
        runner.send(runner.crash(doomed))
        user.cancel(doomed)
        runner.send(DeregisterRunner())
        return user.submit()
