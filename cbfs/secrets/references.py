"""How a user names a secret: `KEY`, or `0xACCOUNT/KEY` for another account's."""

from typing import TYPE_CHECKING, NamedTuple

from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import check_key_name

if TYPE_CHECKING:
    from cbfs.crypto.threshold.envelope import SecretId
    from cbfs.ids import Address


class Reference(NamedTuple):
    account: str
    key: str

    @classmethod
    def parse(cls, text: str) -> "Reference":
        account, _, key = text.partition("/") if text.startswith("0x") and "/" in text else ("", "", text)
        return cls(account, check_key_name(key))

    def secret_id(self, own: "Address") -> "SecretId":
        from cbfs.crypto.threshold.envelope import SecretId
        from cbfs.ids import Address

        return SecretId.of(Address.parse(self.account) if self.account else own, self.key)


def by_key(names: tuple[str, ...]) -> dict[str, str]:
    """Maps the name that each reference has in a file or an environment to the reference."""
    found: dict[str, str] = {}
    for name in names:
        if found.setdefault(key := Reference.parse(name).key, name) != name:
            raise InvalidError(f"{found[key]} and {name} would both be {key}; choose one")
    return found
