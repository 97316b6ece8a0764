"""One proxy's part in a ceremony: the shares that it deals, its statement in each phase, and its final share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from py_arkworks_bls12381 import Scalar

from cbfs import tags
from cbfs.chain.secrets import ceremony_messages
from cbfs.chain.secrets.ceremonies import Phase, Terms
from cbfs.chain.secrets.ceremony_messages import Deal, Message, Share, Statement, authentic
from cbfs.chain.secrets.committees import ProxyId
from cbfs.chain.secrets.transcript import Transcript
from cbfs.chain.signed import Signed
from cbfs.codec import decode, encode
from cbfs.crypto.threshold import curve, hpke, sharing
from cbfs.crypto.threshold.hpke import HpkeSecret
from cbfs.crypto.threshold.points import G2Bytes, HpkeKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import DecodeError


@dataclass(frozen=True, slots=True, repr=False)
class Notes:
    """All that a participant must keep to carry on after a crash. Nothing in it is ever signed a second time.

    `shares` and `deals` are in the order of the members. The polynomials themselves are not kept.
    """

    commitments: tuple[G2Bytes, ...] = ()
    extraction: tuple[G2Bytes, ...] = ()
    shares: tuple[Signed, ...] = ()
    deals: tuple[Signed, ...] = ()
    received: tuple[Signed, ...] = ()


def _hpke_info(terms: Terms, dealer: ProxyId, member: ProxyId) -> bytes:
    return tags.DKG_SHARE_HPKE + terms.ceremony_id + dealer + member


def seal_share(wallet: Wallet, terms: Terms, member: ProxyId, key: HpkeKey, share: Signed) -> Signed:
    sealed = hpke.seal(encode(share), key, _hpke_info(terms, ProxyId.of(wallet.address), member))
    return ceremony_messages.sign(wallet, terms, member, Deal(sealed))


def deal(
    wallet: Wallet,
    terms: Terms,
    keys: Mapping[ProxyId, HpkeKey],
    old_share: Scalar | None,
    *,
    is_too_late: bool = False,
) -> Notes:
    """In a resharing, a participant with no old share has nothing to deal."""
    if is_too_late or (terms.prior and old_share is None):
        return Notes()
    polynomial = sharing.random_polynomial(terms.threshold, old_share)
    blinding = [sharing.ZERO] * terms.threshold if terms.prior else sharing.random_polynomial(terms.threshold)
    shares, deals = [], []
    for index, member in enumerate(terms.members, start=1):
        point = (curve.scalar_bytes(sharing.evaluate(each, index)) for each in (polynomial, blinding))
        shares.append(ceremony_messages.sign(wallet, terms, member, Share(*point)))
        deals.append(seal_share(wallet, terms, member, keys[member], shares[-1]))
    return Notes(sharing.commit(polynomial, blinding), sharing.commit(polynomial), tuple(shares), tuple(deals))


class Participant:
    def __init__(self, wallet: Wallet, hpke_secret: HpkeSecret, terms: Terms, notes: Notes) -> None:
        self.proxy_id = ProxyId.of(wallet.address)
        self.terms = terms
        self.notes = notes
        self._wallet = wallet
        self._hpke_secret = hpke_secret
        self._validity: dict[tuple[Message, sharing.Commitments | None], bool] = {}

    def deal_for(self, member: ProxyId) -> Signed | None:
        return dict(zip(self.terms.members, self.notes.deals, strict=False)).get(member)

    def _received(self) -> dict[ProxyId, Signed]:
        return {decode(Message, signed.body).sender: signed for signed in self.notes.received}

    def lacks(self, transcript: Transcript) -> set[ProxyId]:
        """Returns the dealers whose deal has not arrived."""
        return transcript.commitments.keys() - self._received().keys() if self.proxy_id in self.terms.members else set()

    def receive(self, signed: Signed) -> None:
        """Keeps a correctly signed deal whatever it contains, since a bad one is evidence against its dealer."""
        message = authentic(signed, self.terms)
        is_mine = message and isinstance(message.content, Deal) and message.recipient == self.proxy_id
        if message and is_mine and message.sender not in self._received():
            self.notes = replace(self.notes, received=(*self.notes.received, signed))

    def _open(self, dealer: ProxyId, signed_deal: Signed) -> tuple[Message, Signed] | None:
        sealed = decode(Message, signed_deal.body).content
        try:
            info = _hpke_info(self.terms, dealer, self.proxy_id)
            signed = decode(Signed, self._hpke_secret.open(sealed.sealed if isinstance(sealed, Deal) else b"", info))
        except DecodeError:
            return None
        message = authentic(signed, self.terms)
        if message is None or not isinstance(message.content, Share):
            return None
        return (message, signed) if (message.sender, message.recipient) == (dealer, self.proxy_id) else None

    def _deals(self, transcript: Transcript) -> dict[ProxyId, Signed]:
        """Returns each dealer's deal. For one reported missing, the ledger's copy overrides any that came later."""
        late = {dealer: deal for (dealer, member), deal in transcript.delivered.items() if member == self.proxy_id}
        return self._received() | late

    def _is_valid(self, transcript: Transcript, message: Message) -> bool:
        """Caches the check of a share: most phases repeat it, and it costs three multiplications in G2."""
        question = message, transcript.commitments.get(message.sender)
        if question not in self._validity:
            self._validity[question] = transcript.is_sound(message)
        return self._validity[question]

    def _valid_shares(self, transcript: Transcript) -> dict[ProxyId, tuple[Message, Signed]]:
        opened = (self._open(dealer, signed) for dealer, signed in self._deals(transcript).items())
        shown = (signed for (_, member), signed in transcript.justified.items() if member == self.proxy_id)
        found = [*filter(None, opened), *((decode(Message, signed.body), signed) for signed in shown)]
        return {message.sender: (message, signed) for message, signed in found if self._is_valid(transcript, message)}

    def _complaints(self, transcript: Transcript, deals: Mapping[ProxyId, Signed]) -> tuple[Signed, ...]:
        exhibits = []
        for dealer in deals.keys() & transcript.commitments.keys():
            opened = self._open(dealer, deals[dealer])
            if opened is None or not self._is_valid(transcript, opened[0]):
                exhibits.append(opened[1] if opened else deals[dealer])
        return tuple(exhibits)

    def share(self, transcript: Transcript) -> Scalar | None:
        """Returns the new share, or None if this proxy is not a new member or failed to report a bad deal in time."""
        held = self._valid_shares(transcript)
        if not held.keys() >= transcript.weights.keys():
            return None
        total = sharing.ZERO
        for dealer, weight in transcript.weights.items():
            if isinstance(content := held[dealer][0].content, Share):
                total += curve.scalar_of(content.value) * weight
        committee = transcript.rotation.committee
        return total if sharing.fits(committee.commitments, committee.index_of(self.proxy_id), total) else None

    def statement(self, transcript: Transcript, phase: Phase) -> Signed:
        """Signs this phase's statement. Store `share` before SIGN: a member's signature says that it holds one."""
        return ceremony_messages.sign(self._wallet, self.terms, None, self._content(transcript, phase))

    def _content(self, transcript: Transcript, phase: Phase) -> Statement:
        own, notes, terms = self.proxy_id, self.notes, self.terms
        match phase:
            case Phase.COMMIT:
                return Statement(phase, commitments=notes.commitments)
            case Phase.REVIEW:
                missing = tuple(sorted(self.lacks(transcript)))
                return Statement(phase, missing=missing, exhibits=self._complaints(transcript, self._received()))
            case Phase.DELIVER:
                deals = (self.deal_for(member) for dealer, member in sorted(transcript.missed) if dealer == own)
                return Statement(phase, exhibits=tuple(filter(None, deals)))
            case Phase.SECOND_REVIEW:
                late = {dealer: signed for (dealer, member), signed in transcript.delivered.items() if member == own}
                return Statement(phase, exhibits=self._complaints(transcript, late))
            case Phase.JUSTIFY:
                shares = zip(terms.members, notes.shares, strict=False)
                owed = [] if own in transcript.widely_accused else transcript.garbled
                return Statement(phase, exhibits=tuple(share for member, share in shares if (own, member) in owed))
            case Phase.EXTRACT:
                return Statement(phase, commitments=notes.extraction if own in transcript.qualified else ())
            case Phase.CHECK:
                held = self._valid_shares(transcript).values()
                return Statement(phase, exhibits=tuple(s for m, s in held if transcript.contradicts_extraction(m)))
            case Phase.RECONSTRUCT:
                held = self._valid_shares(transcript).values()
                return Statement(phase, exhibits=tuple(s for m, s in held if m.sender in transcript.to_reconstruct))
        if own in terms.members and self.share(transcript) is None:
            return Statement(phase)
        return Statement(phase, signature=self._wallet.sign(transcript.rotation.signing_hash()))
