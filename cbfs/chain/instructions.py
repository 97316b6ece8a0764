"""The system instructions that a wallet can sign, by opcode."""

from collections.abc import Callable
from typing import TypeVar

from cbfs import tags
from cbfs.chain.records import Region
from cbfs.codec import U32, U64, encode
from cbfs.ids import Address, NodeId, PublicKey, VolumeId
from cbfs.immutable import immutable
from cbfs.transport.endpoint import Endpoint


@immutable
class Transfer:
    to: Address
    amount: U64


@immutable
class TopUpVolume:
    volume_id: VolumeId
    amount: U64


@immutable
class RegisterRelay:
    """Also updates a registered relay. `possession` is the identity key's signature of `possession_claim`."""

    identity_key: PublicKey
    possession: bytes
    endpoint: Endpoint
    capacity_bytes: U64
    stake: U64
    region_hint: Region


def possession_claim(chain_id: int, operator: Address) -> bytes:
    return tags.RELAY_REGISTRATION + encode(chain_id, U64) + operator


@immutable
class RelayHeartbeat:
    node_id: NodeId
    capacity_bytes: U64
    used_bytes: U64
    shards_held: U32


class Extension:
    """An instruction defined beside its system actor's records, so that only those who need it load it."""

    __slots__ = ()


E = TypeVar("E", bound=Extension)
Instruction = Transfer | TopUpVolume | RegisterRelay | RelayHeartbeat | Extension

OPCODES: dict[type[Instruction], int] = {Transfer: 1, TopUpVolume: 40, RegisterRelay: 50, RelayHeartbeat: 51}
BY_OPCODE = {number: kind for kind, number in OPCODES.items()}


def opcode(number: int) -> Callable[[type[E]], type[E]]:
    def register(kind: type[E]) -> type[E]:
        if BY_OPCODE.setdefault(number, kind) is not kind:
            raise TypeError(f"opcode {number} is taken")
        OPCODES[kind] = number
        return kind

    return register
