"""Credentials that live in the key agent. This process never sees the wallet or the delegated key."""

from pathlib import Path
from typing import Any, cast

from cbfs.auth.envelope import RequestSummary, Signature
from cbfs.auth.tokens import Grant, OwnerToken
from cbfs.chain.charter import Charter
from cbfs.chain.transaction import Transaction
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.volume_key import VolumeKey, WrappedKey
from cbfs.errors import UnavailableError
from cbfs.home.agent_protocol import pack, unpack
from cbfs.home.layout import DAEMON_NAMES
from cbfs.ids import Address, VolumeId
from cbfs.local.daemon import Daemon
from cbfs.local.messages import NotRunningError
from cbfs.relays.pointer import ForkPointer, RootPointer


class AgentClient:
    def __init__(self, socket_path: Path) -> None:
        self._agent = Daemon(DAEMON_NAMES["agent"], socket_path)

    async def _call(self, method: str, **arguments: Any) -> Any:
        packed = {name: pack(method, name, value) for name, value in arguments.items()}
        try:
            answer = await self._agent.call_async(method, **packed)
        except NotRunningError as error:
            raise UnavailableError(f"{error}; `cbfs up` starts it") from None
        return unpack(method, "return", answer["return"])

    async def account(self) -> Address:
        return cast(Address, await self._call("account"))

    async def sign_request(self, summary: RequestSummary) -> Signature:
        return cast(Signature, await self._call("sign_request", summary=summary))

    async def sign_pointer(self, pointer: RootPointer) -> Signature:
        return cast(Signature, await self._call("sign_pointer", pointer=pointer))

    async def sign_fork_pointer(self, pointer: ForkPointer) -> Signature:
        return cast(Signature, await self._call("sign_fork_pointer", pointer=pointer))

    async def sign_transaction(self, transaction: Transaction) -> Transaction:
        return cast(Transaction, await self._call("sign_transaction", transaction=transaction))

    async def sign_charter(self, charter: Charter) -> bytes:
        return cast(bytes, await self._call("sign_charter", charter=charter))

    async def mint_token(self, grant: Grant) -> OwnerToken:
        return cast(OwnerToken, await self._call("mint_token", grant=grant))

    async def new_volume_key(self, volume_id: VolumeId) -> WrappedKey:
        return cast(WrappedKey, await self._call("new_volume_key", volume_id=volume_id))

    async def unwrap_volume_key(self, volume_id: VolumeId, wrapped: WrappedKey) -> VolumeKey:
        return cast(VolumeKey, await self._call("unwrap_volume_key", volume_id=volume_id, wrapped=wrapped))

    async def cache_key(self, volume_id: VolumeId) -> SecretKey:
        return cast(SecretKey, await self._call("cache_key", volume_id=volume_id))
