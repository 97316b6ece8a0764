"""The folder that a runner is given, in the form that the ledger sees.

A private volume's names may not reach the ledger, so each component is replaced by a keyed hash of the path up to it.
That is enough to tell whether one prefix lies inside another.
"""

from blake3 import blake3

from cbfs import tags
from cbfs.auth.tokens import prefix_contains
from cbfs.crypto.keys import Sealer
from cbfs.crypto.volume_key import PUBLIC_KEY_MATERIAL, VolumeKey, derive
from cbfs.errors import IntegrityError
from cbfs.manifest.paths import Names, split_path

MAX_COMPONENTS = 16
_BLINDED_SIZE = 12


class Prefixes:
    def __init__(self, key: VolumeKey | None) -> None:
        self._blinding_key = bytes(derive(key or PUBLIC_KEY_MATERIAL, tags.PREFIX_BLINDING))
        self._sealer = Sealer(derive(key or PUBLIC_KEY_MATERIAL, tags.PREFIX_SEALING))

    def blind(self, names: Names) -> str:
        paths = (b"/".join(names[: depth + 1]) for depth in range(len(names)))
        return "/" + "".join(blake3(path, key=self._blinding_key).hexdigest(_BLINDED_SIZE) + "/" for path in paths)

    def seal(self, names: Names) -> bytes:
        return self._sealer.seal(b"/".join(names), self.blind(names).encode())

    def open(self, sealed: bytes, blinded: str) -> Names:
        names = split_path(self._sealer.open(sealed, blinded.encode()))
        if self.blind(names) != blinded:
            raise IntegrityError("the sealed prefix is not the one that the token names")
        return names


def overlap(first: str, second: str) -> bool:
    return prefix_contains(first, second) or prefix_contains(second, first)
