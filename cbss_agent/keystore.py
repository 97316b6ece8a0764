"""The account's two keys, sealed on disk: the wallet, and the Ed25519 key that it delegates to."""

from pathlib import Path

from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.durable import sync_directory
from cbfs.errors import ConflictError, NotFoundError
from cbss_agent.sealing.files import KeyFiles, SealingKey

WALLET_FILE = "wallet.enc"
DELEGATED_KEY_FILE = "cbfs_key.enc"


class Keystore:
    def __init__(self, directory: Path, key: SealingKey) -> None:
        self._directory = directory
        self._files = KeyFiles(directory, key)

    def exists(self) -> bool:
        return (self._directory / WALLET_FILE).exists()

    def create(self, wallet: Wallet | None = None) -> None:
        if self.exists():
            raise ConflictError(f"{self._directory} has a wallet already")
        # The wallet comes last, so that a crash between the two leaves nothing that looks finished.
        self.save_delegated_key(SigningKey.random())
        self._files.write(WALLET_FILE, wallet or Wallet.random())

    def wallet(self) -> Wallet:
        if (secret := self._files.read(WALLET_FILE)) is None:
            raise NotFoundError(f"{self._directory / WALLET_FILE} is missing; restore it from your backup")
        return Wallet(secret)

    def delegated_key(self) -> SigningKey | None:
        """Returns None after a revocation, until the next login."""
        secret = self._files.read(DELEGATED_KEY_FILE)
        return None if secret is None else SigningKey(secret)

    def save_delegated_key(self, key: SigningKey) -> None:
        self._files.write(DELEGATED_KEY_FILE, key)

    def forget_delegated_key(self) -> None:
        (self._directory / DELEGATED_KEY_FILE).unlink(missing_ok=True)
        sync_directory(self._directory)
