"""The parameters fixed at a ledger's genesis. Durations without a unit are in blocks, of one second."""

import dataclasses
from collections.abc import Mapping

from cbfs.errors import InvalidError
from cbfs.immutable import immutable

_DAY = 86_400
_DIVISORS = {
    *("rent_epoch", "por_challenge_interval", "repair_check_interval", "shard_scrub_period", "compaction_interval"),
    *("cycle_target", "cell_target", "proxy_poll_ms", "reputation_half_life", "committee_recompute_period"),
}


@immutable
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

    repair_check_interval: int = 300
    relay_dead_after: int = 600
    relay_unstake_delay: int = _DAY
    shard_scrub_period: int = 7 * _DAY
    compaction_interval: int = 600
    por_challenge_interval: int = 600
    por_response_window: int = 50
    por_miss_penalty: int = 100
    por_fraud_penalty: int = 500
    relay_eviction_penalty: int = 1000

    rent_epoch: int = 3600
    storage_grace: int = _DAY
    storage_fee_per_gib_epoch: int = 0
    storage_fee_burn_bps: int = 1000
    transfer_fee_per_gib: int = 0
    attachment_fee: int = 0
    max_reads_billed_per_epoch: int = 10
    min_basefee: int = 0
    """The specification's is 10,000. Every price is zero unless a genesis names it."""
    cycle_target: int = 20_000_000
    cell_target: int = 4_000_000

    min_runner_stake: int = 10_000
    max_local_job_blocks: int = 3600
    local_job_lease: int = 60
    runner_heartbeat_timeout: int = 30
    runner_unbond_period: int = _DAY
    runner_jail_blocks: int = 600
    reputation_half_life: int = 14 * _DAY
    committee_recompute_period: int = 3600
    max_open_jobs: int = 1024
    job_queue_blocks: int = 3600
    job_accept_blocks: int = 15
    max_job_reselections: int = 3
    job_retention: int = 7 * _DAY
    aggregator_timeout_blocks: int = 10
    reveal_window_blocks: int = 60
    crash_exemption_blocks: int = 50
    min_job_bond: int = 100
    non_reveal_slash_bps: int = 2500
    max_non_reveal_slash: int = 100_000
    job_burn_bps: int = 1000
    job_treasury_bps: int = 100
    aggregator_bonus_bps: int = 150
    runner_token_blocks: int = 600_000
    token_bookkeeping_bytes: int = 16 * 2**20
    """What a runner may upload beyond its quota, for the manifests of its commits."""

    max_secrets_per_account: int = 1024
    max_versions_per_secret: int = 256
    max_acl_actors: int = 64
    min_proxy_stake: int = 10_000
    proxy_soak_period: int = _DAY
    proxy_unbond_period: int = _DAY
    proxy_poll_ms: int = 15_000
    default_committee_size: int = 5
    default_threshold: int = 4
    max_committee_size: int = 16
    max_prior_committee_epochs: int = 4
    reshare_interval: int = _DAY
    reshare_grace: int = 100
    reshare_safety_margin: int = 1
    ceremony_phase_blocks: int = 6
    dkg_bond: int = 1000
    dkg_finalize_blocks: int = 7200
    dkg_timeout_slash: int = 50
    expire_dkg_reward: int = 1
    request_freshness: int = 384
    receipt_jitter_ms: int = 10_000
    releases_per_actor_per_minute: int = 600
    release_fee_per_receipt: int = 1
    max_release_overdraft_fees: int = 16
    liveness_challenge_bond: int = 100
    min_challenge_delay: int = 416
    liveness_response_blocks: int = 64
    liveness_challenge_max_age: int = _DAY
    liveness_unanswered_decrement_bps: int = 250
    health_governance_floor_bps: int = 1000
    health_recovery_bps_per_block: int = 1
    governance_review_blocks: int = 30 * _DAY
    slash_window: int = _DAY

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
            if value == 0 and name in _DIVISORS:
                raise InvalidError(f"the genesis parameter {name} must be at least 1")
            if name.endswith("_bps") and value > 10_000:
                raise InvalidError(f"the genesis parameter {name} is at most 10000")
            checked[name] = value
        return cls(**checked)

    @classmethod
    def from_ledger(cls, values: Mapping[str, int]) -> "Parameters":
        """Reads what a ledger reports, which may be a later release with more parameters."""
        return cls(**{field.name: values[field.name] for field in dataclasses.fields(cls) if field.name in values})
