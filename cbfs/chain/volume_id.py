"""A volume's id, from its owner and its name."""

from cbfs.chain.names import check_volume_name
from cbfs.crypto.hashes import keccak256
from cbfs.ids import Address, VolumeId


def volume_id_of(owner: Address, name: str) -> VolumeId:
    return VolumeId(keccak256(owner + check_volume_name(name).encode()))
