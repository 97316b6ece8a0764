"""Proxies that a test drives by hand, step by step, on a ledger with no network."""

from dataclasses import replace

from cbfs import tags
from cbfs.auth.credentials import Identity
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Transfer
from cbfs.chain.jobs.actors import DeployActor, local_actor, local_salt
from cbfs.chain.jobs.records import OpenLocalJob, job_id_of
from cbfs.chain.jobs.runners import RegisterRunner
from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.secrets.ceremonies import EndPhase, Phase, PostStatement
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import AccountScope, ProxyId, RegisterProxy, RequestAccountDkg
from cbfs.chain.secrets.records import Ciphertext, SetSecret
from cbfs.chain.secrets.releases import ReleaseRequest, Served, SubmitReleaseReceipt, authentic_request
from cbfs.chain.secrets.transcript import Transcript
from cbfs.chain.signed import Signed
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.threshold import curve, ibe
from cbfs.crypto.threshold.envelope import SecretId, base_aad
from cbfs.crypto.threshold.hpke import HpkeSecret
from cbfs.crypto.wallet import Wallet
from cbfs.ids import Nonce
from cbfs.objects.descriptor import ObjectName, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbss_agent.proxy.ceremony_participant import Participant, deal
from tests.support.ledger import NETWORK


class Member:
    def __init__(self, bench):
        self.wallet, self.hpke_secret, self.shares = Wallet.random(), HpkeSecret.random(), {}
        self.id = ProxyId.of(self.wallet.address)
        self.ledger = LedgerClient(
            bench, Identity(self.wallet, SigningKey.random(), NETWORK, clock=bench.clock), bench.clock
        )
        self.endpoint = Endpoint("127.0.0.1", 1, Fingerprint.random())

    async def register(self, stake=10_000):
        await self.ledger.submit(RegisterProxy(self.hpke_secret.public_key, self.endpoint, stake))


class Run:
    """One ceremony. `silent` maps a member to the phase from which it says nothing; `lost` deals never arrive."""

    def __init__(self, room, board):
        self.room, self.terms = room, board.ceremony.terms
        self.silent, self.lost, self.forged, self.phases = {}, set(), {}, []
        keys = {proxy.proxy_id: proxy.hpke_key for proxy in board.proxies}
        self.participants = {}
        for member in (room.by_id[each] for each in self.terms.participants):
            old = (
                member.shares[self.terms.prior.ceremony_id]
                if self.terms.prior and member.id in self.terms.dealers
                else None
            )
            notes = deal(member.wallet, self.terms, keys, old)
            self.participants[member.id] = Participant(member.wallet, member.hpke_secret, self.terms, notes)

    def alter(self, member, **notes):
        self.participants[member.id].notes = replace(self.participants[member.id].notes, **notes)

    def swap(self, dealer, field, recipient, new):
        old = list(getattr(self.participants[dealer.id].notes, field))
        old[self.terms.members.index(recipient.id)] = new
        self.alter(dealer, **{field: tuple(old)})

    async def until(self, last):
        room = self.room
        while True:
            board = await room.chain.board(self.terms.scope)
            phase, self.transcript = board.ceremony.phase, Transcript(self.terms, board.statements)
            if phase >= last:
                return phase
            self.phases.append(phase)
            for proxy_id in board.ceremony.awaited:
                if phase < self.silent.get(proxy_id, Phase.FAILED):
                    await room.by_id[proxy_id].ledger.submit(PostStatement(self._statement(proxy_id, phase)))
            if (await room.chain.board(self.terms.scope)).ceremony.phase is phase:
                room.bench.seconds += 6
                await room.bench.owner.submit(EndPhase(self.terms.ceremony_id, phase))

    def _statement(self, proxy_id, phase):
        participant = self.participants[proxy_id]
        for dealer in participant.lacks(self.transcript) if phase is Phase.REVIEW else ():
            if (dealer, proxy_id) not in self.lost and phase < self.silent.get(dealer, Phase.FAILED):
                participant.receive(self.participants[dealer].deal_for(proxy_id))
        return self.forged.get((proxy_id, phase)) or participant.statement(self.transcript, phase)

    async def finish(self):
        assert await self.until(Phase.AGREED) is Phase.AGREED
        for proxy_id, participant in self.participants.items():
            self.room.by_id[proxy_id].shares[self.terms.ceremony_id] = participant.share(self.transcript)
        await self.room.bench.owner.submit(self.transcript.result)
        self.room.key = await self.room.chain.release_key(self.terms.scope)
        return self.room.key


class Room:
    def __init__(self, bench):
        self.bench, self.by_id, self.members = bench, {}, []
        self.owner, self.chain = bench.owner, SecretsLedger(bench.owner)
        self.account, self.wallet = bench.identities[0].address, bench.wallets[0]
        self.scope = AccountScope(self.account)

    async def add(self, count):
        new = [Member(self.bench) for _ in range(count)]
        for member in new:
            await self.owner.submit(Transfer(member.wallet.address, 10_000))
            await member.register()
            self.by_id[member.id] = member
        self.members += new
        return new

    async def begin(self, instruction=None, scope=None):
        await self.owner.submit(instruction or RequestAccountDkg())
        return await self.run(scope)

    async def run(self, scope=None):
        return Run(self, await self.chain.board(scope or self.scope))

    async def proxy(self, member):
        return next(each.proxy for each in await self.chain.proxies() if each.proxy.proxy_id == member.id)

    async def slashed(self):
        return {each.proxy.proxy_id for each in await self.chain.proxies() if each.proxy.stake < 10_000}

    async def topics(self):
        return [event.topic for event in await self.owner.events()]

    async def balance(self, address=None):
        return (await self.owner.account(address or self.account)).balance

    async def ciphertext(self, key, version, value=b"value"):
        if not hasattr(self.bench, "volume_id"):
            await self.bench.create(PAYLOAD_VOLUME)
        committee = self.key.committee
        aad = base_aad(SecretId.of(self.account, key), version, committee.epoch)
        wrapped, self.payload = ibe.encrypt(value, committee.master_key, aad)
        name = ObjectName(self.bench.volume_id, "secret", Nonce.random())
        stored = StoredObject(seal_object(name, self.payload, None, Erasure())[0], ())
        return Ciphertext(committee.epoch, wrapped, stored, self.bench.seconds)

    async def set(self, key="KEY", version=1, policy=None):
        ciphertext = await self.ciphertext(key, version)
        await self.owner.submit(SetSecret(SecretId.of(self.account, key).key_hash, version, b"", policy, ciphertext))
        return ciphertext

    async def request(self, key="KEY", user=0, **changes):
        wallet, ledger = self.bench.wallets[user], (self.bench.owner, self.bench.other)[user]
        secret_id, nonce = SecretId.of(self.account, key), Nonce.random()
        actor = local_actor(wallet.address, secret_id)
        steps = [RegisterRunner(10_000), DeployActor(local_salt(secret_id), (secret_id,))]
        await ledger.submit_all([*steps, OpenLocalJob(nonce, actor, (secret_id,), 3600)])
        request = ReleaseRequest(
            secret_id,
            1,
            actor,
            wallet.address,
            self.key.scope,
            job_id_of(wallet.address, nonce),
            HpkeSecret.random().public_key,
            self.bench.seconds,
            self.key.committee.epoch,
        )
        return Signed.by(wallet, tags.RELEASE_REQUEST, replace(request, **changes))

    def _word(self, member, signed, domain, message, committee, changes):
        committee, request = committee or self.key.committee, authentic_request(signed)
        signature = curve.sign(member.shares[committee.ceremony_id], message)
        request_hash = signed.hash(tags.RELEASE_REQUEST)
        served = Served(
            request_hash, member.id, request.runner_id, committee.ceremony_id, committee.epoch, 0, signature
        )
        return Signed.by(member.wallet, domain, replace(served, **changes))

    def response(self, member, signed, committee=None, **changes):
        request = authentic_request(signed)
        identity = ibe.identity(base_aad(request.secret_id, request.version, 1))
        return self._word(member, signed, tags.PARTIAL_SIGN_RESPONSE, identity, committee, changes)

    def receipt(self, member, signed, committee=None, **changes):
        message = curve.hash_to_g1(signed.hash(tags.RELEASE_REQUEST), tags.RELEASE_RECEIPT)
        return SubmitReleaseReceipt(
            signed, self._word(member, signed, tags.RELEASE_RECEIPT, message, committee, changes)
        )
