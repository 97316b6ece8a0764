"""The `Credentials` methods as calls on the key agent's socket. Arguments and results are bincode, in hex."""

import functools
import typing
from typing import Any

from cbfs.auth.credentials import Credentials
from cbfs.chain.transaction import Transaction
from cbfs.codec import decode, encode
from cbfs.errors import InvalidError
from cbfs.local.messages import Message

METHODS = tuple(name for name in vars(Credentials) if not name.startswith("_"))


@functools.cache
def _hints(method: str) -> dict[str, Any]:
    return typing.get_type_hints(getattr(Credentials, method))


def pack(method: str, name: str, value: Any) -> str:
    """`name` is a parameter's, or "return"."""
    return (value.encode() if isinstance(value, Transaction) else encode(value, _hints(method)[name])).hex()


def unpack(method: str, name: str, text: str) -> Any:
    kind, data = _hints(method)[name], bytes.fromhex(text)
    return Transaction.decode(data) if kind is Transaction else decode(kind, data)


async def answer(credentials: Credentials, method: str, arguments: Message) -> Message:
    try:
        values = {name: unpack(method, name, text) for name, text in arguments.items()}
        pending = getattr(credentials, method)(**values)
    except (KeyError, TypeError, ValueError):
        raise InvalidError(f"the arguments do not fit {method}") from None
    return {"return": pack(method, "return", await pending)}
