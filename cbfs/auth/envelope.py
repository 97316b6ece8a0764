"""The signed envelope around a `/ras/*` request, and its form as HTTP headers."""

import base64
from collections.abc import Mapping

from cbfs import tags
from cbfs.auth.delegation import DelegationCert, Network, check_signature, check_terms
from cbfs.codec import U64, decode, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import is_signed_by
from cbfs.errors import AuthError, CbfsError
from cbfs.ids import Digest, Nonce
from cbfs.immutable import immutable

TIMESTAMP_WINDOW_MS = 30_000


@immutable
class RequestSummary:
    """What the delegated key signs. `nonce` is a challenge's id when `challenged` is set."""

    method: str
    path: str
    body_hash: Digest
    timestamp_ms: U64
    nonce: Nonce
    challenged: bool

    def signing_bytes(self, chain_id: int) -> bytes:
        return encode(self, prefix=tags.LEDGER_REQUEST + encode(chain_id, U64))


@immutable
class Signature:
    """A delegated key's signature, with the certificate that says whose key it is."""

    cert: DelegationCert
    value: bytes


@immutable
class SignedRequest:
    summary: RequestSummary
    signature: Signature
    body: bytes

    def headers(self) -> dict[str, str]:
        return {
            "X-Cbfs-Delegation": _to_base64(encode(self.signature.cert)),
            "X-Cbfs-Timestamp": str(self.summary.timestamp_ms),
            "X-Cbfs-Challenge-Id" if self.summary.challenged else "X-Cbfs-Nonce": self.summary.nonce.hex(),
            "X-Cbfs-Signature": _to_base64(self.signature.value),
        }

    @classmethod
    def from_http(cls, method: str, path: str, headers: Mapping[str, str], body: bytes) -> "SignedRequest":
        try:
            challenged = "X-Cbfs-Challenge-Id" in headers
            nonce = Nonce.parse(headers["X-Cbfs-Challenge-Id" if challenged else "X-Cbfs-Nonce"])
            summary = RequestSummary(method, path, digest(body), int(headers["X-Cbfs-Timestamp"]), nonce, challenged)
            cert = decode(DelegationCert, _from_base64(headers["X-Cbfs-Delegation"]))
            return cls(summary, Signature(cert, _from_base64(headers["X-Cbfs-Signature"])), body)
        except KeyError as missing:
            raise AuthError(f"the request lacks the header {missing}") from None
        except (ValueError, CbfsError) as error:
            raise AuthError(f"the request's envelope is unreadable: {error}") from None

    def verify(self, network: Network, now_ms: int) -> None:
        """Checks everything that needs no ledger state. The ledger checks revocation and replay."""
        cert = self.signature.cert
        check_signature(cert)
        check_terms(cert.terms, network, now_ms)
        if abs(self.summary.timestamp_ms - now_ms) > TIMESTAMP_WINDOW_MS:
            raise AuthError("the request's time is more than 30 s from the ledger's; check this machine's clock")
        message = self.summary.signing_bytes(network.chain_id)
        signed = is_signed_by(cert.terms.cbfs_public_key, message, self.signature.value)
        if not signed or digest(self.body) != self.summary.body_hash:
            raise AuthError("the request is not signed by its delegated key")


def _to_base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _from_base64(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4), altchars=b"-_", validate=True)
