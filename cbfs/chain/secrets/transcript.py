"""Derives a ceremony's outcome from its public statements. The ledger and every participant compute the same.

Key generation commits with Pedersen's scheme, which hides each dealer's part of the key until the qualified set
is fixed. A qualified dealer that then withholds its part has it reconstructed, so nobody can bias the key.
Resharing commits with Feldman's, since each dealer's constant term is its old share and is public in G2 already.

A share is made public only when its own dealer has sent something that does not open, or has dropped out after
qualifying. One that was merely lost on the way is posted again encrypted.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

from py_arkworks_bls12381 import Scalar

from cbfs.chain.secrets.ceremonies import Phase, Terms
from cbfs.chain.secrets.ceremony_messages import Deal, Message, Share, Statement, authentic
from cbfs.chain.secrets.committees import Committee, MemberSignature, ProxyId, RotateCommittee, Rotation
from cbfs.chain.signed import Signed
from cbfs.crypto.threshold import curve, sharing
from cbfs.crypto.threshold.sharing import Commitments
from cbfs.crypto.wallet import signer_of
from cbfs.errors import DecodeError

_REVIEWS = (Phase.REVIEW, Phase.SECOND_REVIEW)


class Transcript:
    """A conclusion is final once the phases that it rests on have ended."""

    def __init__(self, terms: Terms, statements: Iterable[Signed]) -> None:
        self.terms = terms
        self.said: dict[Phase, dict[ProxyId, Statement]] = defaultdict(dict)
        for signed in statements:
            if (message := authentic(signed, terms)) and isinstance(message.content, Statement):
                self.said[message.content.phase].setdefault(message.sender, message.content)

    def exhibits(self, *phases: Phase) -> Iterator[tuple[ProxyId, Message, Signed]]:
        """Yields who posted each exhibit, and what. One that its sender did not sign for this ceremony is skipped."""
        for phase in phases:
            for poster, statement in self.said[phase].items():
                for signed in statement.exhibits[: len(self.terms.participants)]:
                    if message := authentic(signed, self.terms):
                        yield poster, message, signed

    @cached_property
    def commitments(self) -> dict[ProxyId, Commitments]:
        """The commitments of each dealer that posted valid ones. A dealer with nothing to deal posts none."""
        prior, found = self.terms.prior, {}
        for dealer in self.terms.dealers:
            points = self.said[Phase.COMMIT].get(dealer, Statement(Phase.COMMIT)).commitments
            if sharing.are_well_formed(points, self.terms.threshold) and (
                prior is None
                or curve.g2_point(points[0]) == sharing.public_share(prior.commitments, prior.index_of(dealer))
            ):
                found[dealer] = points
        return found

    def _fits(self, message: Message, commitments: Commitments | None, *, blinded: bool) -> bool:
        share = message.content
        if not isinstance(share, Share) or message.recipient is None or commitments is None:
            return False
        try:
            value, blinding = curve.scalar_of(share.value), curve.scalar_of(share.blinding)
        except DecodeError:
            return False
        index = self.terms.index_of(message.recipient)
        return sharing.fits(commitments, index, value, blinding if blinded else sharing.ZERO)

    def is_sound(self, message: Message) -> bool:
        return self._fits(message, self.commitments.get(message.sender), blinded=self.terms.prior is None)

    def is_wrong_share(self, message: Message) -> bool:
        return isinstance(message.content, Share) and message.sender in self.commitments and not self.is_sound(message)

    def contradicts_extraction(self, message: Message) -> bool:
        extracted = self._extractions.get(message.sender)
        return extracted is not None and not self._fits(message, extracted, blinded=False) and self.is_sound(message)

    @cached_property
    def missed(self) -> set[tuple[ProxyId, ProxyId]]:
        """Pairs of a dealer and a member who says that no deal came."""
        reviews = self.said[Phase.REVIEW]
        return {
            (dealer, member)
            for member in reviews.keys() & self.terms.members
            for dealer in self.commitments.keys() & reviews[member].missing
        }

    @cached_property
    def delivered(self) -> dict[tuple[ProxyId, ProxyId], Signed]:
        return {
            (poster, message.recipient): signed
            for poster, message, signed in self.exhibits(Phase.DELIVER)
            if isinstance(message.content, Deal) and message.recipient and message.sender == poster
            if (poster, message.recipient) in self.missed
        }

    @cached_property
    def garbled(self) -> set[tuple[ProxyId, ProxyId]]:
        """Pairs of a dealer and a member who says that its deal does not open. Nobody else can tell."""
        return {
            (message.sender, poster)
            for poster, message, _ in self.exhibits(*_REVIEWS)
            if isinstance(message.content, Deal) and message.recipient == poster and message.sender in self.commitments
        }

    @cached_property
    def justified(self) -> dict[tuple[ProxyId, ProxyId], Signed]:
        return {
            (poster, message.recipient): signed
            for poster, message, signed in self.exhibits(Phase.JUSTIFY)
            if message.recipient and message.sender == poster and self.is_sound(message)
        }

    @cached_property
    def _wrong_dealers(self) -> set[ProxyId]:
        shown = self.exhibits(*_REVIEWS, Phase.JUSTIFY)
        return {message.sender for _, message, _ in shown if self.is_wrong_share(message)}

    @cached_property
    def widely_accused(self) -> set[ProxyId]:
        """Dealers accused by more members than the committee can lose. They are excluded, and reveal no shares."""
        tolerated = max(1, len(self.terms.members) - self.terms.threshold)
        accused = [dealer for dealer, _ in self.garbled]
        return {dealer for dealer in accused if accused.count(dealer) > tolerated}

    @cached_property
    def qualified(self) -> list[ProxyId]:
        unanswered = (self.missed - self.delivered.keys()) | (self.garbled - self.justified.keys())
        excluded = self._wrong_dealers | self.widely_accused | {dealer for dealer, _ in unanswered}
        return [dealer for dealer in self.commitments if dealer not in excluded]

    @cached_property
    def _extractions(self) -> dict[ProxyId, Commitments]:
        return {
            dealer: statement.commitments
            for dealer, statement in self.said[Phase.EXTRACT].items()
            if sharing.are_well_formed(statement.commitments, self.terms.threshold)
        }

    @cached_property
    def _false_extractors(self) -> set[ProxyId]:
        return {message.sender for _, message, _ in self.exhibits(Phase.CHECK) if self.contradicts_extraction(message)}

    @cached_property
    def to_reconstruct(self) -> list[ProxyId]:
        trusted = self._extractions.keys() - self._false_extractors
        return [] if self.terms.prior else [dealer for dealer in self.qualified if dealer not in trusted]

    @cached_property
    def _reconstructed(self) -> dict[ProxyId, Commitments]:
        points: dict[ProxyId, dict[int, Scalar]] = {dealer: {} for dealer in self.to_reconstruct}
        for _, message, _ in self.exhibits(Phase.RECONSTRUCT):
            share = message.content
            if message.sender in points and message.recipient and isinstance(share, Share) and self.is_sound(message):
                points[message.sender][self.terms.index_of(message.recipient)] = curve.scalar_of(share.value)
        threshold = self.terms.threshold
        return {
            dealer: sharing.commit(sharing.interpolate(dict(list(found.items())[:threshold])))
            for dealer, found in points.items()
            if len(found) >= threshold
        }

    @cached_property
    def weights(self) -> dict[ProxyId, Scalar]:
        """What each qualified dealer's polynomial counts for in the new one."""
        if (prior := self.terms.prior) is None:
            return dict.fromkeys(self.qualified, Scalar(1))
        weights = sharing.lagrange_weights([prior.index_of(dealer) for dealer in self.qualified])
        return {dealer: weights[prior.index_of(dealer)] for dealer in self.qualified}

    @cached_property
    def rotation(self) -> Rotation:
        terms = self.terms
        parts = self.commitments if terms.prior else self._extractions | self._reconstructed
        commitments = sharing.weighted_sum([parts[dealer] for dealer in self.weights], list(self.weights.values()))
        return Rotation(terms.scope, Committee(terms.epoch, terms.ceremony_id, terms.members, commitments))

    @cached_property
    def result(self) -> RotateCommittee:
        signed = [
            MemberSignature(sender, statement.signature)
            for sender, statement in sorted(self.said[Phase.SIGN].items())
            if is_signature_of(sender, statement.signature, self.rotation)
        ]
        old = self.terms.prior.members if self.terms.prior else ()
        return RotateCommittee(
            self.rotation,
            tuple(each for each in signed if each.proxy_id in self.terms.members),
            tuple(each for each in signed if each.proxy_id in old),
        )

    def cheaters(self) -> set[ProxyId]:
        """Returns the dealers that provably cheated. Neither silence nor an accusation is proof."""
        commits, extracts = self.said[Phase.COMMIT], self.said[Phase.EXTRACT]
        spoke = {dealer for dealer in commits.keys() & self.terms.dealers if commits[dealer].commitments}
        malformed = spoke - self.commitments.keys()
        malformed |= {dealer for dealer in extracts.keys() - self._extractions.keys() if extracts[dealer].commitments}
        return malformed | self._wrong_dealers | self._false_extractors

    def speakers(self, phase: Phase) -> set[ProxyId]:
        """Returns whom a phase waits for. One that has missed a phase may still post, but is not waited for."""
        terms = self.terms
        if phase is Phase.COMMIT:
            return set(terms.participants)
        present = self.said[Phase.COMMIT].keys() - (set() if phase is Phase.REVIEW else self._silent_in_review())
        members = present & set(terms.members)
        match phase:
            case Phase.REVIEW:
                return members
            case Phase.DELIVER:
                return {dealer for dealer, _ in self.missed}
            case Phase.SECOND_REVIEW:
                return {member for _, member in self.delivered}
            case Phase.JUSTIFY:
                return {dealer for dealer, _ in self.garbled} - self.widely_accused
            case Phase.EXTRACT:
                return set() if terms.prior else set(self.qualified)
            case Phase.CHECK:
                return set() if terms.prior else members - (set(self.qualified) - self.said[Phase.EXTRACT].keys())
            case Phase.RECONSTRUCT:
                return members & self.said[Phase.CHECK].keys() if self.to_reconstruct else set()
            case Phase.SIGN:
                return present if terms.prior else members & self.said[Phase.CHECK].keys()
        return set()

    def _silent_in_review(self) -> set[ProxyId]:
        return set(self.terms.members) - self.said[Phase.REVIEW].keys()

    def may_end(self, phase: Phase) -> bool:
        """Whether enough participants have posted. Until then the phase stays open for any that are restarting."""
        terms, threshold = self.terms, self.terms.threshold
        members_heard = len(self.said[phase].keys() & terms.members)
        match phase:
            case Phase.COMMIT:
                return min(len(self.commitments), members_heard) >= threshold
            case Phase.REVIEW:
                return members_heard >= threshold
            case Phase.CHECK:
                return terms.prior is not None or members_heard >= threshold
            case Phase.DELIVER:
                late = {dealer for dealer, _ in self.missed} - self.said[phase].keys()
                return len(self.commitments.keys() - late) >= threshold
            case Phase.JUSTIFY:
                return len(self.qualified) >= threshold
            case Phase.RECONSTRUCT:
                return len(self._reconstructed) == len(self.to_reconstruct)
            case Phase.SIGN:
                old = len(self.result.prior_signatures) if terms.prior else threshold
                return min(len(self.result.new_signatures), old) >= threshold
        return True

    def phase_after(self, ended: Phase) -> Phase:
        phase = ended
        while phase < Phase.AGREED:
            if not self.may_end(phase):
                return Phase.FAILED
            phase = Phase(phase + 1)
            if self.speakers(phase):
                break
        return phase


def is_signature_of(proxy_id: ProxyId, signature: bytes, rotation: Rotation) -> bool:
    signer = signer_of(rotation.signing_hash(), signature)
    return signer is not None and ProxyId.of(signer) == proxy_id
