"""Each route with each credential, over HTTPS."""

import base64
from dataclasses import replace

from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.auth.tokens import Grant
from cbfs.chain.attachments import CommitOnto, Review, ReviewCommits
from cbfs.chain.charter import Charter
from cbfs.chain.client import LedgerClient
from cbfs.chain.custody import ForkSurveyQuery, SurveyQuery
from cbfs.chain.forks import CreateFork, DeleteFork, ForkStart, MergeFork, OriginObjects, RecoverFork, new_fork_id
from cbfs.chain.instructions import Transfer
from cbfs.chain.records import Visibility
from cbfs.chain.requests import (
    AddedObject,
    AuthorityQuery,
    CommitManifest,
    CreateSnapshot,
    CreateVolume,
    RecoveredObjects,
)
from cbfs.chain.secrets.ceremonies import DutyQuery
from cbfs.chain.secrets.committees import AccountScope, ProxyId, Scope
from cbfs.chain.secrets.release_context import ReleaseQuery
from cbfs.chain.transaction import BATCH, Gas, Transaction
from cbfs.chain.volume_id import volume_id_of
from cbfs.clock import MINUTE_MS, wall_clock
from cbfs.codec import Format, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.crypto.volume_key import NO_KEY
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, ConflictError, NotFoundError
from cbfs.ids import CommitId, Digest, Nonce, ObjectId
from cbfs.objects.erasure import Erasure
from cbfs.relays.pointer import RootPointer, SignedPointer
from cbfs.relays.protocol import Operation, Request
from ledger import replication
from ledger.calls import ROUTES, Access
from relay import peer_protocol
from tests.access.table import MEMBERS

_NOTHING_THERE = {
    "GET /ras/volumes/{name}/open": NotFoundError,
    "GET /ras/volumes/{volume}/changes/{id}": NotFoundError,
    "POST /ras/volumes/{volume}/merge-fork": NotFoundError,
    "POST /ras/volumes/{volume}/delete-fork": NotFoundError,
    "POST /ras/recovery": ConflictError,
    "POST /ras/volumes/{volume}/recovery": ConflictError,
    "POST /ras/volumes/{volume}/origin-objects": ConflictError,
}
"""How these answer a caller whom they have let in. Every other route must succeed."""


class LedgerCells:
    def __init__(self, cast, https, name):
        grid = self.grid = cast.grid
        self.cast, self.https, self.name, self.ledger = cast, https, name, grid.client.ledger
        self.volume_id = cast.volumes[name].info.volume_id
        self.other_id = cast.volumes[cast.other_than(name)].info.volume_id
        self.first = cast.volumes[name].repository.state.latest
        self.signers = {
            "another_account": cast.member,
            "runner": cast.hired.client.ledger.credentials,
            "expired": cast.expired,
            "revoked": cast.revoked,
            "another_ledger": Identity(grid.wallet, grid.key, replace(grid.network, name="another")),
            "no_account": Identity(Wallet.random(), SigningKey.random(), grid.network),
        }

    def _path(self, pattern, token):
        terms, owner = self.cast.runner_tokens[self.name][token].terms, self.grid.identity.address
        return pattern.format(
            volume=self.volume_id,
            name="owner" if "snapshots" in pattern else self.name,
            number=10**6 if "before" in pattern else 1,
            id=self.first.commit_id,
            digits=terms.job_id.hex() if "jobs" in pattern else self.first.root.hex(),
            object=self.first.head.pack.object_id,
            address=owner,
            node=self.grid.context(0).node_id,
            token=terms.token_id,
            scope=encode(AccountScope(owner), Scope).hex(),
            key=Digest.random(),
            release=Digest.random(),
            proxy=ProxyId.of(owner),
        )

    async def _manifest(self):
        state, head = await self.ledger.volume(self.volume_id), self.first.head
        descriptor = replace(head.pack.descriptor, object_id=ObjectId.random())
        head = replace(head, pack=replace(head.pack, descriptor=descriptor))
        parent, added = state.latest, (AddedObject(descriptor.object_id, 1, descriptor.proof_root),)
        return CommitManifest(
            CommitId.random(), parent.number, parent.root, Digest.random(), head, state.height, added, (), ()
        )

    async def _body(self, pattern, credential):
        owner, last = self.grid.identity, pattern.rpartition("/")[2]
        if last in ("commits", "commits-onto", "changes"):
            manifest = await self._manifest()
            is_onto = last == "commits-onto" or pattern == "/ras/tokens/{token}/commits"
            return CommitOnto(manifest.parent_number, manifest) if is_onto else manifest
        if pattern == "/ras/recovery":
            pointer = RootPointer(self.cast.volumes[self.name].info, self.first)
            return SignedPointer(pointer, await owner.sign_pointer(pointer))
        if pattern == "/ras/fork-recovery":
            start = ForkStart(new_fork_id(self.volume_id), f"lost-{credential}", self.volume_id, 0, None)
            return RecoverFork(self.cast.volumes[self.name].info, start, False, None)
        if pattern == "/ras/volumes":
            terms = Visibility.PUBLIC, Erasure(), NO_KEY
            signature = await owner.sign_charter(Charter(volume_id_of(owner.address, credential), *terms))
            return CreateVolume(credential, *terms, signature, 0, 0)
        job_id = self.cast.runner_tokens[self.name]["runner"].terms.job_id
        return {
            "authority": AuthorityQuery((self.volume_id,), ()),
            "revoke": SigningKey.random().public_key,
            "survey": SurveyQuery(self.grid.context(0).node_id, self.volume_id, (), ()),
            "fork-survey": ForkSurveyQuery(SurveyQuery(self.grid.context(0).node_id, self.volume_id, (), ()), ()),
            "origin-objects": OriginObjects(()),
            "recovery": RecoveredObjects((), True),
            "review": ReviewCommits(Review(1, 1), ()),
            "snapshots": CreateSnapshot(credential, 1),
            "forks": CreateFork(new_fork_id(self.volume_id), credential, 1),
            "merge-fork": MergeFork(True, None, None, None),
            "delete-fork": DeleteFork(None),
            "duties": DutyQuery(ProxyId.of(owner.address), ()),
            "standing": ReleaseQuery(SecretId.of(owner.address, "KEY"), 0, owner.address, owner.address, job_id),
        }.get(last)

    async def _transaction(self, credential):
        """It spends the owner's tokens. Whoever lacks the owner's wallet signs with the key that it does have."""
        owner = self.grid.identity.address
        nonce, transfer = (await self.ledger.account(owner)).nonce, Transfer(self.cast.member.address, 1)
        unsigned = Transaction(self.grid.network.chain_id, nonce, transfer, owner, Gas())
        if credential in MEMBERS:
            return (await self.signers.get(credential, self.grid.identity).sign_transaction(unsigned)).encode()
        if credential == "another_ledger":
            return replace(unsigned, chain_id=unsigned.chain_id ^ 1).signed_by(self.grid.wallet).encode()
        return unsigned.signed_by(Wallet(bytes(self.grid.key))).encode()

    async def _relay_token(self, credential):
        if credential == "owner_token":
            return (await self.grid.identity.mint_token(Grant(self.volume_id, self.name))).encode()
        if credential == "runner_token":
            return self.cast.runner_tokens[self.name]["runner"].encode()
        context, request = self.grid.context(0), Request(Nonce.random(), Operation.SYNC_PEERS)
        return peer_protocol.sign(request, context.keys.identity, context.node_id, wall_clock()).auth_token

    async def _headers(self, method, path, body, credential):
        if credential == "none":
            return {}
        if credential in ("server", "wrong_server"):
            password = replication.password(self.grid.home.cluster / "ledger")
            return {replication.HEADER: (password if credential == "server" else Digest.random()).hex()}
        signer, nonce = self.signers.get(credential, self.grid.identity), Nonce.random()
        is_due = any(each.access is Access.CHALLENGED_MUTATION and each.pattern.fullmatch(path) for each in ROUTES)
        if challenged := is_due and method == "POST" and credential != "unchallenged":
            # A bad credential of the owner's comes with a good challenge, so that only the credential is at fault.
            asker = signer if credential in MEMBERS else self.grid.identity
            nonce = await LedgerClient(self.https, asker).post(Nonce, "/ras/challenge")
        if credential == "another_volume":
            elsewhere = path.replace(str(self.volume_id), str(self.other_id))
            path = elsewhere if elsewhere != path else f"/ras/volumes/{self.other_id}"
        time = wall_clock() - 2 * MINUTE_MS * (credential == "stale")
        summary = RequestSummary(method, path, digest(body), time, nonce, challenged)
        signature = await signer.sign_request(summary)
        if credential == "forged":
            value = SigningKey.random().sign(summary.signing_bytes(self.grid.network.chain_id))
            signature = replace(signature, value=value)
        headers = SignedRequest(summary, signature, body).headers()
        if credential.endswith("_token"):
            headers["X-Cbfs-Delegation"] = base64.urlsafe_b64encode(await self._relay_token(credential)).decode()
        return headers

    async def answer(self, route, credential, token="runner"):
        """None if the credential is refused. A refusal for any other reason is raised."""
        method, pattern = route.split()
        path, body = self._path(pattern, token), b""
        if pattern.startswith("/transactions"):
            body = await self._transaction(credential)
            body = BATCH.dump((body,)) if pattern.endswith("batch") else body
        elif method == "POST" and (value := await self._body(pattern, credential)) is not None:
            body = Format(type(value)).dump(value)
        headers = await self._headers(method, path, body, credential)
        try:
            return await self.https.send(method, path, headers, body)
        except AuthError:
            return None
        except _NOTHING_THERE.get(route, ()):
            return b""
