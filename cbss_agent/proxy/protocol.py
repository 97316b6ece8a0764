"""The calls that a proxy answers over QUIC. Each is safe for anyone to make."""

from dataclasses import dataclass

from cbfs.codec import U64, Format
from cbss_agent.chain.committees import CeremonyId, ProxyId
from cbss_agent.chain.signed import Signed


@dataclass(frozen=True, slots=True)
class PartialSign:
    """Answered by SealedPartial."""

    request: Signed


@dataclass(frozen=True, slots=True)
class SealedPartial:
    """The signed response, under HPKE to the request's nonce."""

    sealed: bytes


@dataclass(frozen=True, slots=True)
class Health:
    """Answered by Vitals."""


@dataclass(frozen=True, slots=True)
class Vitals:
    shares: U64
    unsent_receipts: U64


@dataclass(frozen=True, slots=True)
class FetchDeal:
    """Answered by Signed. The recipient asks, so that one who has crashed can ask again."""

    ceremony_id: CeremonyId
    member: ProxyId


@dataclass(frozen=True, slots=True)
class Nudge:
    """Says that the ledger has news. Answered by Done."""


@dataclass(frozen=True, slots=True)
class SendReceipts:
    """Answered by Done, once no receipt is waiting out its jitter."""


@dataclass(frozen=True, slots=True)
class Done:
    pass


@dataclass(frozen=True, slots=True)
class Refusal:
    code: str
    message: str


Request = PartialSign | Health | FetchDeal | Nudge | SendReceipts
Reply = SealedPartial | Vitals | Signed | Done | Refusal
REQUEST = Format[Request](Request)
REPLY = Format[Reply](Reply)
