"""The system instructions that a wallet can sign, by opcode."""

from dataclasses import dataclass

from cbfs import tags
from cbfs.chain.records import Region
from cbfs.codec import U32, U64, encode
from cbfs.ids import Address, NodeId, PublicKey, VolumeId
from cbfs.transport.endpoint import Endpoint


@dataclass(frozen=True, slots=True)
class Transfer:
    to: Address
    amount: U64


@dataclass(frozen=True, slots=True)
class TopUpVolume:
    volume_id: VolumeId
    amount: U64


@dataclass(frozen=True, slots=True)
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


@dataclass(frozen=True, slots=True)
class RelayHeartbeat:
    node_id: NodeId
    capacity_bytes: U64
    used_bytes: U64
    shards_held: U32


Instruction = Transfer | TopUpVolume | RegisterRelay | RelayHeartbeat

OPCODES: dict[type[Instruction], int] = {Transfer: 1, TopUpVolume: 40, RegisterRelay: 50, RelayHeartbeat: 51}
