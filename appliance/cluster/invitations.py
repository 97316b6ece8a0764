"""The one string with which a relay, a proxy, a computer or a ledger server joins a cluster."""

import base64
from contextlib import AbstractAsyncContextManager

from cbfs.auth.credentials import Identity
from cbfs.auth.delegation import Network
from cbfs.chain.allowances import transfer_fee, welcome_balance
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Transfer
from cbfs.codec import Format
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, DecodeError, InvalidError
from cbfs.ids import Address
from cbfs.immutable import immutable
from cbfs.transport.endpoint import Endpoint

_PREFIX = "cbfs-"
_CHECK_SIZE = 4
_USED = "that invitation has been used; each is for one newcomer, and `cbfs invite` prints another"


@immutable
class Voucher:
    """A single-use wallet, whose tokens the newcomer moves to its own."""

    wallet: Wallet


@immutable
class Account:
    wallet: Wallet


@immutable
class ServerPassword:
    secret: SecretKey


@immutable
class Invitation:
    network: Network
    ledgers: tuple[Endpoint, ...]
    gift: Voucher | Account | ServerPassword

    def text(self) -> str:
        data = _FORMAT.dump(self)
        return _PREFIX + base64.urlsafe_b64encode(data + digest(data)[:_CHECK_SIZE]).rstrip(b"=").decode()

    @staticmethod
    def parse(text: str) -> "Invitation":
        """Line breaks that a terminal or a mail program put in do no harm."""
        body = "".join(text.split()).lstrip("\ufeff").removeprefix(_PREFIX)
        try:
            data = base64.urlsafe_b64decode(body + "=" * (-len(body) % 4))
            if digest(data[:-_CHECK_SIZE])[:_CHECK_SIZE] == data[-_CHECK_SIZE:]:
                return _FORMAT.load(data[:-_CHECK_SIZE])
        except (ValueError, DecodeError):
            pass
        raise InvalidError("that is not a whole invitation; copy all that `cbfs invite` printed")

    @property
    def is_local(self) -> bool:
        return all(each.host in ("localhost", "::1") or each.host.startswith("127.") for each in self.ledgers)


_FORMAT = Format[Invitation](Invitation)


async def new_voucher(ledger: LedgerClient, balance: int | None) -> Voucher:
    voucher = Voucher(Wallet.random())
    await ledger.submit(Transfer(voucher.wallet.address, balance or welcome_balance(await ledger.parameters())))
    return voucher


async def _spendable(ledger: LedgerClient) -> int:
    account = await ledger.account(await ledger.credentials.account())
    return max(0, (account.balance if account else 0) - await transfer_fee(ledger))


async def transfer_all(ledger: LedgerClient, recipient: Address) -> int:
    """Moves all that the wallet has, but for the fee of moving it."""
    if amount := await _spendable(ledger):
        await ledger.submit(Transfer(recipient, amount))
    return amount


def _as_voucher(invitation: Invitation) -> AbstractAsyncContextManager[LedgerClient]:
    if not isinstance(invitation.gift, Voucher):
        meant = "cbfs auth import" if isinstance(invitation.gift, Account) else "cbfs ledger serve --join"
        raise InvalidError(f"that string is for `{meant}`; `cbfs invite` prints one for this")
    identity = Identity(invitation.gift.wallet, SigningKey.random(), invitation.network)
    return LedgerClient.open(lambda: invitation.ledgers, identity)


async def check_unused(invitation: Invitation) -> None:
    async with _as_voucher(invitation) as ledger:
        if not await _spendable(ledger):
            raise AuthError(_USED)


async def redeem(invitation: Invitation, newcomer: Address) -> None:
    """It may be run again by the same newcomer."""
    async with _as_voucher(invitation) as ledger:
        if not await transfer_all(ledger, newcomer) and await ledger.account(newcomer) is None:
            raise AuthError(_USED)
