"""A relay's own keys. They are stored unencrypted, with mode 0600, because a server must start unattended."""

from pathlib import Path

from cbfs.codec import Format
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.durable import make_directory, replace_file
from cbfs.ids import NodeId
from cbfs.immutable import immutable
from cbfs.relays.protocol import node_id_of


@immutable
class RelayKeys:
    """The wallet pays the stake, the identity key signs handshakes, and the delegated key signs ledger requests."""

    wallet: Wallet
    identity: SigningKey
    delegated: SigningKey

    @property
    def node_id(self) -> NodeId:
        return node_id_of(self.identity.public_key)

    @classmethod
    def load_or_create(cls, data_directory: Path) -> "RelayKeys":
        path, form = data_directory / "keys", Format[RelayKeys](cls)
        if not path.exists():
            make_directory(data_directory)
            replace_file(path, form.dump(cls(Wallet.random(), SigningKey.random(), SigningKey.random())))
        return form.load(path.read_bytes())
