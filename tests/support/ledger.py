"""A ledger with no network, whose clocks a test moves."""

from contextlib import ExitStack

import trio

from cbfs.auth.credentials import Identity
from cbfs.auth.delegation import Network
from cbfs.auth.envelope import SignedRequest
from cbfs.chain.charter import Charter
from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.chain.records import HeadLocation, LedgerInfo, Visibility
from cbfs.chain.requests import AddedObject, CommitManifest, CreateVolume
from cbfs.chain.transaction import BATCH
from cbfs.chain.volume_id import volume_id_of
from cbfs.codec import Format
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.volume_key import NO_KEY
from cbfs.crypto.wallet import Wallet
from cbfs.ids import CommitId, Digest, Nonce
from cbfs.objects.descriptor import ObjectName, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from ledger.calls import Access
from ledger.genesis import Genesis
from ledger.log.entries import TransactionBatch, WalletTransaction
from ledger.node import GENESIS_FILE, LedgerNode
from ledger.routes import find_route

NETWORK = Network(7, "test")


class Bench(ExitStack):
    def __init__(self, directory, balance=100_000, **parameters):
        super().__init__()
        self.directory, self.seconds = directory, 0
        self.wallets = [Wallet.random() for _ in range(3)]
        self.identities = [Identity(wallet, SigningKey.random(), NETWORK, clock=self.clock) for wallet in self.wallets]
        self.owner, self.other, self.governor = (LedgerClient(self, each, self.clock) for each in self.identities)
        balances = {each.address: balance + (each is self.identities[2]) for each in self.identities}
        Genesis(NETWORK, Parameters(**parameters), balances).save(directory / GENESIS_FILE)
        self.start()

    def clock(self):
        return 1_800_000_000_000 + 1000 * self.seconds

    def start(self):
        self.node = self.enter_context(LedgerNode.open(self.directory, clock=self.clock, uptime=lambda: self.seconds))

    async def send(self, method, path, headers, body):
        await trio.lowlevel.checkpoint()
        if path == "/ras/info":
            return Format(LedgerInfo).dump(self.node.info())
        if path == "/transactions":
            return self.node.submit(WalletTransaction(body))
        if path == "/transactions/batch":
            return self.node.submit(TransactionBatch(BATCH.load(body)))
        route, signed = (
            find_route(method, path),
            SignedRequest.from_http(method, path, headers, body) if headers else None,
        )
        return self.node.query(route, path, signed) if route.access is Access.QUERY else self.node.submit(signed)

    async def create(self, name="data", **changes):
        fields = {"visibility": Visibility.PUBLIC, "erasure": Erasure(), "key": NO_KEY, "quota_bytes": 0, "reserve": 0}
        fields |= changes
        owner = self.identities[0]
        charter = Charter(volume_id_of(owner.address, name), fields["visibility"], fields["erasure"], fields["key"])
        request = CreateVolume(name, **{"charter_signature": await owner.sign_charter(charter), **fields})
        self.volume_id = (await self.owner.create_volume(request)).volume_id
        return self.volume_id

    async def next_commit(self, size=100, **changes):
        state = await self.owner.volume(self.volume_id)
        descriptor, _ = seal_object(ObjectName(self.volume_id, "catalog", Nonce.random()), b"head", None, Erasure())
        fields = {
            "commit_id": CommitId.random(),
            "parent_number": state.volume.commit_number,
            "parent_root": state.volume.manifest_root,
            "root": Digest.random(),
            "head": HeadLocation(StoredObject(descriptor, ()), 0),
            "uploaded_since": state.height,
            "uploaded": (AddedObject(descriptor.object_id, size, descriptor.proof_root),),
            "revived": (),
            "released": (),
        }
        return CommitManifest(**fields | changes)

    async def commit(self, size=100, **changes):
        """Returns the id of the one object that it adds."""
        request = await self.next_commit(size, **changes)
        await self.owner.commit(self.volume_id, request)
        return request.head.pack.object_id
