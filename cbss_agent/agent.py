"""The key agent: it signs for this user's processes, and replaces or revokes the delegation."""

import os
from collections.abc import Callable
from functools import partial
from typing import cast

import trio

from cbfs.auth.credentials import Credentials, Identity
from cbfs.auth.delegation import revoked_error
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import PinnedHttps
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, UnavailableError
from cbfs.home import agent_protocol
from cbfs.ids import PublicKey
from cbfs.local.messages import Message
from cbfs.local.streams import Operation
from cbss_agent.keystore import Keystore


class _CurrentIdentity:
    def __init__(self, current: Callable[[], Identity]) -> None:
        self._current = current

    def __getattr__(self, method: str) -> object:
        return getattr(self._current(), method)


class Agent:
    def __init__(
        self, keystore: Keystore, https: PinnedHttps, identity_of: Callable[[Wallet, SigningKey], Identity]
    ) -> None:
        self._keystore = keystore
        self._https = https
        self._wallet = keystore.wallet()
        self._identity_for = partial(identity_of, self._wallet)
        key = keystore.delegated_key()
        self._identity = self._identity_for(key) if key else None
        self._changing = trio.Lock()

    def operations(self) -> dict[str, Operation]:
        signing = {name: partial(agent_protocol.answer, self.credentials, name) for name in agent_protocol.METHODS}
        own = {"status": self._status, "login": self._login, "rotate": self._rotate, "revoke": self._revoke}
        return {**signing, **own}

    @property
    def credentials(self) -> Credentials:
        """Credentials for the key agent's own work, which always use the current delegation."""
        return cast(Credentials, _CurrentIdentity(self._current))

    def _current(self) -> Identity:
        if self._identity is None:
            raise revoked_error()
        return self._identity

    async def _status(self, _: Message) -> Message:
        report: Message = {"account": str(self._wallet.address), "state": "revoked", "pid": os.getpid()}
        if identity := self._identity:
            terms = identity.cert.terms
            report.update(key=str(terms.cbfs_public_key), expires_at_ms=terms.expires_at_ms, network=terms.network)
            try:
                summary = await LedgerClient(self._https, identity).me()
                report |= {"state": "valid", "balance": summary.account.balance, "volumes": summary.volumes}
            except AuthError as error:
                report |= {"state": "refused", "problem": str(error)}
            except UnavailableError as error:
                report |= {"state": "unchecked", "problem": str(error)}
        return report

    async def _login(self, arguments: Message) -> Message:
        """Keeps a delegation that the ledger accepts, and replaces any other."""
        async with self._changing:
            if (await self._status(arguments))["state"] in ("revoked", "refused"):
                key = SigningKey.random()
                await LedgerClient(self._https, self._identity_for(key)).me()
                self._adopt(key)
        return await self._status(arguments)

    async def _rotate(self, arguments: Message) -> Message:
        async with self._changing:
            old, key = self._current().cert.terms.cbfs_public_key, SigningKey.random()
            await LedgerClient(self._https, self._identity_for(key)).revoke(old)
            self._adopt(key)
        return await self._status(arguments) | {"revoked": str(old)}

    async def _revoke(self, arguments: Message) -> Message:
        async with self._changing:
            own = self._current().cert.terms.cbfs_public_key
            key = PublicKey.parse(str(arguments["key"])) if arguments.get("key") else own
            await LedgerClient(self._https, self._current()).revoke(key)
            if key == own:
                self._identity = None
                self._keystore.forget_delegated_key()
        return await self._status(arguments) | {"revoked": str(key)}

    def _adopt(self, key: SigningKey) -> None:
        self._keystore.save_delegated_key(key)
        self._identity = self._identity_for(key)
