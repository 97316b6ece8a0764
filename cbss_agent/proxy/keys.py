"""A proxy's own keys."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cbfs import tags
from cbfs.chain.secrets.committees import ProxyId
from cbfs.codec import Format
from cbfs.crypto.keys import Sealer, SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.threshold.hpke import HpkeSecret
from cbfs.crypto.wallet import Wallet
from cbfs.durable import make_directory, replace_file
from cbfs.errors import AuthError, IntegrityError
from cbfs.immutable import immutable
from cbfs.text import printable


@immutable
class _KeyFile:
    is_sealed: bool
    content: bytes


_FILE = Format[_KeyFile](_KeyFile)


@dataclass(frozen=True)
class ProxyKeys:
    """The wallet is the operator's. It pays the stake, signs the proxy's messages, and encrypts its shares on disk."""

    wallet: Wallet
    hpke_secret: HpkeSecret
    delegated: SigningKey

    @cached_property
    def proxy_id(self) -> ProxyId:
        return ProxyId.of(self.wallet.address)

    @classmethod
    def load_or_create(cls, directory: Path, sealing_key: SecretKey | None = None) -> "ProxyKeys":
        """With no sealing key the file is plain, mode 0600, so that a server can start unattended."""
        path, form = directory / "keys", Format[ProxyKeys](cls)
        if not path.exists():
            make_directory(directory)
            content = form.dump(cls(Wallet.random(), HpkeSecret.random(), SigningKey.random()))
            sealed = Sealer(sealing_key).seal(content, tags.KEY_FILE) if sealing_key else content
            replace_file(path, _FILE.dump(_KeyFile(sealing_key is not None, sealed)))
        stored = _FILE.load(path.read_bytes())
        if not stored.is_sealed:
            return form.load(stored.content)
        if sealing_key is None:
            raise AuthError(f"{printable(path)} is sealed; give the key that the proxy was made with")
        try:
            return form.load(Sealer(sealing_key).open(stored.content, tags.KEY_FILE))
        except IntegrityError:
            raise IntegrityError(f"{printable(path)} is damaged, or is sealed under another key") from None
