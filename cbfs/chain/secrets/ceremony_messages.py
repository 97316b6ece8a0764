"""The messages of a ceremony. Each names its ceremony, epoch, sender and recipient, so it cannot be reused."""

from cbfs import tags
from cbfs.chain.secrets.ceremonies import Phase, Terms
from cbfs.chain.secrets.committees import CeremonyId, ProxyId
from cbfs.chain.signed import Signed
from cbfs.codec import U64, decode
from cbfs.crypto.threshold.points import G2Bytes, ScalarBytes
from cbfs.crypto.wallet import Wallet
from cbfs.errors import DecodeError
from cbfs.immutable import immutable


@immutable
class Share:
    """A point of a dealer's polynomial. It is signed before it is encrypted, so that a wrong one is evidence."""

    value: ScalarBytes
    blinding: ScalarBytes


@immutable
class Deal:
    """A signed share, under HPKE."""

    sealed: bytes


@immutable
class Statement:
    """What one participant tells all the others in one phase. A phase uses only its own fields.

    | Phase | Fields |
    |---|---|
    | COMMIT, EXTRACT | `commitments` |
    | REVIEW | `missing` dealers, and `exhibits`: wrong shares, and deals that do not open |
    | SECOND_REVIEW | `exhibits` likewise, of what was delivered late |
    | DELIVER | `exhibits`: the deals that were missed, still encrypted |
    | JUSTIFY | `exhibits`: the shares in the deals that did not open |
    | CHECK, RECONSTRUCT | `exhibits`: shares that contradict an extraction; shares of dealers to be reconstructed |
    | SIGN | `signature`, of the rotation |
    """

    phase: Phase
    commitments: tuple[G2Bytes, ...] = ()
    missing: tuple[ProxyId, ...] = ()
    exhibits: tuple[Signed, ...] = ()
    signature: bytes = b""


@immutable
class Message:
    """A statement is for everyone, and has no recipient."""

    ceremony_id: CeremonyId
    epoch: U64
    sender: ProxyId
    recipient: ProxyId | None
    content: Share | Deal | Statement


def sign(wallet: Wallet, terms: Terms, recipient: ProxyId | None, content: Share | Deal | Statement) -> Signed:
    message = Message(terms.ceremony_id, terms.epoch, ProxyId.of(wallet.address), recipient, content)
    return Signed.by(wallet, tags.CEREMONY_MESSAGE, message)


def authentic(signed: Signed, terms: Terms) -> Message | None:
    """The message, if a participant signed it for this very ceremony."""
    try:
        message = decode(Message, signed.body)
    except DecodeError:
        return None
    signer = signed.signer(tags.CEREMONY_MESSAGE)
    if signer is None or ProxyId.of(signer) != message.sender:
        return None
    if isinstance(message.content, Statement):
        is_in_place = message.sender in terms.participants and message.recipient is None
    else:
        is_in_place = message.sender in terms.dealers and message.recipient in terms.members
    return message if is_in_place and (message.ceremony_id, message.epoch) == (terms.ceremony_id, terms.epoch) else None
