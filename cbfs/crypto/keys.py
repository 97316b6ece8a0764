"""Secret keys, and AES-256-GCM for small records that carry their own nonce."""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cbfs.codec import FixedBytes
from cbfs.errors import IntegrityError

NONCE_SIZE = 12
TAG_SIZE = 16
SEAL_OVERHEAD = NONCE_SIZE + TAG_SIZE


class SecretKey(FixedBytes):
    """32 secret bytes that never print."""

    SIZE = 32

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    __str__ = __repr__


class Sealer:
    """Writes and reads `nonce ‖ ciphertext ‖ tag`. `context` is authenticated but not stored."""

    def __init__(self, key: SecretKey) -> None:
        self._cipher = AESGCM(key)

    def seal(self, plaintext: bytes | memoryview, context: bytes) -> bytes:
        nonce = os.urandom(NONCE_SIZE)
        return nonce + self._cipher.encrypt(nonce, plaintext, context)

    def open(self, sealed: bytes | memoryview, context: bytes) -> bytes:
        try:
            return self._cipher.decrypt(sealed[:NONCE_SIZE], sealed[NONCE_SIZE:], context)
        except (InvalidTag, ValueError):
            raise IntegrityError("the data is damaged, or was sealed under another key") from None
