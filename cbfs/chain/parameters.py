"""The parameters fixed at a ledger's genesis. Durations without a unit are in blocks, of one second."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from cbfs.errors import InvalidError

_DAY = 86_400


@dataclass(frozen=True, slots=True)
class Parameters:
    max_volumes_per_account: int = 256
    max_volume_size: int = 100 * 2**30
    max_objects_per_volume: int = 1_000_000
    max_snapshots_per_volume: int = 1000
    volume_creation_fee: int = 1000
    volume_delete_grace: int = _DAY
    orphan_shard_ttl: int = _DAY
    released_object_retention: int = _DAY
    min_relay_stake: int = 10_000
    max_relay_health: int = 100
    min_health_for_assignment: int = 50
    relay_heartbeat_ms: int = 30_000
    relay_refresh_ms: int = 15_000
    relay_max_staleness_ms: int = 60_000
    token_clock_skew_ms: int = 60_000

    @classmethod
    def from_mapping(cls, values: Mapping[str, object]) -> "Parameters":
        """Reads what an operator wrote."""
        known = {field.name for field in dataclasses.fields(cls)}
        checked = {}
        for name, value in values.items():
            if name not in known:
                raise InvalidError(f"{name!r} is not a genesis parameter")
            if type(value) is not int or not 0 <= value < 2**63:
                raise InvalidError(f"the genesis parameter {name} takes a whole number, not {value!r}")
            checked[name] = value
        return cls(**checked)

    @classmethod
    def from_ledger(cls, values: Mapping[str, int]) -> "Parameters":
        """Reads what a ledger reports, which may be a later release with more parameters."""
        return cls(**{field.name: values[field.name] for field in dataclasses.fields(cls) if field.name in values})
