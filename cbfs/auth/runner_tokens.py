"""Runner CapTokens. The ledger issues the terms; the runner makes the secret, and the ledger keeps only its hash."""

from dataclasses import dataclass

from cbfs import tags
from cbfs.auth.tokens import MAX_TOKEN_SIZE, AccessMode
from cbfs.codec import U64, Format
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import SecretKey
from cbfs.errors import AuthError, DecodeError
from cbfs.ids import Address, Digest, JobId, TokenId, VolumeId
from cbfs.immutable import immutable

RUNNER_VERSION = 0


@immutable
class RunnerTerms:
    """`path_prefix` is blinded if the volume is private. The window is in blocks, and closes early with the job."""

    token_id: TokenId
    job_id: JobId
    volume_id: VolumeId
    runner: Address
    access_mode: AccessMode
    path_prefix: str
    max_bytes: U64
    valid_from: U64
    valid_until: U64


@dataclass(frozen=True, slots=True, repr=False)
class RunnerToken:
    terms: RunnerTerms
    secret: SecretKey

    def encode(self) -> bytes:
        return _TOKEN.dump(self)

    @staticmethod
    def decode(data: bytes) -> "RunnerToken":
        if len(data) > MAX_TOKEN_SIZE:
            raise AuthError("the token is larger than 16 KiB")
        try:
            return _TOKEN.load(data)
        except DecodeError as error:
            raise AuthError(f"the token is unreadable: {error}") from None


def is_runner_token(data: bytes) -> bool:
    return data[:1] == bytes([RUNNER_VERSION])


def secret_hash(secret: SecretKey) -> Digest:
    return digest(tags.RUNNER_TOKEN_HASH + secret)


_TOKEN = Format[RunnerToken](RunnerToken, RUNNER_VERSION)
