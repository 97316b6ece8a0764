"""A wallet's signature over exact bytes, which are stored and forwarded unchanged so that they can be evidence."""

from dataclasses import field

from cbfs.codec import encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.wallet import Wallet, signer_of
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable


@immutable
class Signed:
    body: bytes = field(repr=False)
    signature: bytes

    @classmethod
    def by(cls, wallet: Wallet, domain: bytes, record: object) -> "Signed":
        body = encode(record)
        return cls(body, wallet.sign(keccak256(domain + body)))

    def hash(self, domain: bytes) -> Digest:
        return keccak256(domain + self.body)

    def signer(self, domain: bytes) -> Address | None:
        return signer_of(self.hash(domain), self.signature)
