"""The calls that a proxy answers over QUIC. Each is safe for anyone to make."""

from cbfs.chain.secrets.committees import CeremonyId, ProxyId
from cbfs.chain.signed import Signed
from cbfs.codec import U64, Format
from cbfs.immutable import immutable


@immutable
class PartialSign:
    """Answered by SealedPartial."""

    request: Signed


@immutable
class SealedPartial:
    """The signed response, under HPKE to the request's nonce."""

    sealed: bytes


@immutable
class Health:
    """Answered by Vitals."""


@immutable
class Vitals:
    shares: U64
    unsent_receipts: U64


@immutable
class FetchDeal:
    """Answered by Signed. The recipient asks, so that one who has crashed can ask again."""

    ceremony_id: CeremonyId
    member: ProxyId


@immutable
class Nudge:
    """Tells the proxy to poll the ledger now. Answered by Done."""


@immutable
class SendReceipts:
    """Tells the proxy to send its delayed receipts now. Answered by Done, once they are sent."""


@immutable
class Done:
    pass


@immutable
class Refusal:
    code: str
    message: str


Request = PartialSign | Health | FetchDeal | Nudge | SendReceipts
Reply = SealedPartial | Vitals | Signed | Done | Refusal
REQUEST = Format[Request](Request)
REPLY = Format[Reply](Reply)
