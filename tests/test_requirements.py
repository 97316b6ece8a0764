"""Each requirement of the two specifications, with the test that asserts it or its row in docs/departures.md.

A line is a section, what it asks, and a test's name without `test_`. A requirement that is met in part has both.
Those that the storage paper makes before §1 are under the section that repeats them, or under `envelope`.
"""

import re
from pathlib import Path

import pytest

TESTS = Path(__file__).parent

STORAGE = """
envelope | requests within 30 s | the_signature_covers_the_method_path_body_and_time
envelope | a nonce serves once | a_mutation_cannot_be_replayed
1.1 | spelling and length of names | a_bad_name_is_refused
1.2 | visibility is for life | a_ledger_cannot_make_a_private_volume_public
1.2 | private means encrypted | no_name_or_content_is_on_any_disk_in_the_clear
1.2 | public means clear | a_public_object_is_not_encrypted
1.3 | a new id for each write | the_same_bytes_written_again_are_new_objects
1.3 | hashes and sizes are described | an_object_is_padded_gcm_and_its_records_carry_every_hash_and_size
1.4 | volumes of an account | a_refused_creation_costs_nothing
1.4 | objects and bytes of a volume | a_volume_cannot_grow_past_its_limits
1.4 | bytes of an object | the_largest_object_has_shards_of_exactly_one_mebibyte
1.4 | which bound that is | departure
2.1 | owner's version byte, signed | an_owner_token_signs_its_version_and_its_delegation_is_signed_by_the_wallet
2.1 | runner's version byte | the_ledger_issues_a_token_with_the_attachments_terms_and_a_window_of_a_week
2.2 | the ledger issues the terms | the_ledger_issues_a_token_with_the_attachments_terms_and_a_window_of_a_week
2.2 | the ledger keeps the secret | departure
2.2 | relays compare with the ledger | a_token_is_only_what_the_ledger_issued_and_only_until_its_job_ends
2.2 | relays check time, mode, prefix | each_rpc_and_route_admits_the_credentials_of_its_row_and_no_other
2.2 | relays check who presents it | departure
2.3 | certificate and signature | an_owner_token_signs_its_version_and_its_delegation_is_signed_by_the_wallet
2.3 | every check, in order | a_token_with_every_fault_is_refused_for_each_in_turn
2.3 | a minute of skew | clock_skew_and_a_mounts_longer_life_are_allowed
2.3 | the prefix holds the real path | departure
2.4 | longest lives of owner tokens | each_bad_token_is_refused_by_name_and_the_relay_goes_on
2.4 | a runner token's window | the_ledger_issues_a_token_with_the_attachments_terms_and_a_window_of_a_week
2.4 | good for all of that window | departure
2.5 | what the wallet signs | an_owner_token_signs_its_version_and_its_delegation_is_signed_by_the_wallet
2.5 | a month at most | each_bad_token_is_refused_by_name_and_the_relay_goes_on
2.6 | writers never overlap | overlapping_write_prefixes_are_refused_and_the_ledger_sees_no_name
3.1 | random volume keys | each_volume_key_is_new
3.1 | how they are wrapped | a_volume_key_is_wrapped_under_the_specified_derivation
3.2 | cipher, associated data, tag | an_object_is_padded_gcm_and_its_records_carry_every_hash_and_size
3.2 | random nonces | sealing_twice_never_reuses_a_nonce
3.3 | both hashes are kept | an_object_is_padded_gcm_and_its_records_carry_every_hash_and_size
3.3 | readers check them | an_object_is_bound_to_its_volume_name_key_and_hashes
3.4 | no nonce twice | sealing_twice_never_reuses_a_nonce
4.1 | a map by path | departure
4.1 | equal content, equal root | a_tree_is_the_map_that_it_was_given_however_it_got_there
4.1 | the ledger has the root | a_commit_is_a_compare_and_swap_that_applies_once
4.2 | the well-known address | the_pointers_address_and_the_handshakes_hash
4.2 | the manifest lies there | departure
4.3 | versions, and swapping | placements_change_only_by_compare_and_swap
4.3 | every holder has the record | a_write_that_reached_five_relays_gets_its_sixth_shard_from_the_relays
4.4 | what a record repeats | an_object_is_padded_gcm_and_its_records_carry_every_hash_and_size
5.1 | any K shards suffice | any_k_shards_rebuild_the_data_in_every_scheme
5.1 | the reference library | departure
5.2 | the range of K and M | any_k_shards_rebuild_the_data_in_every_scheme
5.3 | padding, and the true size | an_object_is_padded_gcm_and_its_records_carry_every_hash_and_size
5.4 | shard hashes in both records | an_object_is_padded_gcm_and_its_records_carry_every_hash_and_size
5.4 | readers check each shard | a_flipped_byte_in_any_shard_is_read_around_reported_and_repaired
5.4 | repair checks what it made | rounds_come_by_themselves_and_keep_only_what_matches_the_record
6.1 | a stake and an identity key | a_relay_needs_its_stake_its_key_and_its_own_operator
6.2 | relays send heartbeats | heartbeats_carry_usage_to_the_ledger
6.2 | often enough | a_relay_beats_often_enough_to_stay_assignable
6.2 | decay, and nothing new below 50 | health_decays_a_point_a_block_until_a_heartbeat
6.2 | removal and repair at zero | departure
6.3 | a stake waits after a drain | a_relay_drains_disables_itself_and_gets_its_stake_after_the_delay
6.3 | how long | departure
6.4 | tagged signatures | a_push_and_an_update_are_signed_under_their_own_tags
6.4 | checked, and within a minute | a_relay_obeys_only_fresh_requests_signed_for_it_by_a_listed_holder
6.5 | repair runs on a timer | rounds_come_by_themselves_and_keep_only_what_matches_the_record
6.5 | orphans are collected | orphans_and_released_objects_go_after_a_day_unless_a_snapshot_needs_them
6.5 | how often, and how soon | departure
7.1 | challenges on a timer | a_challenge_comes_at_600_blocks_and_a_miss_at_651_costs_stake_standing_and_the_claim
7.2 | relays answer | relays_meet_real_challenges_heal_first_if_they_must_and_never_bluff
7.2 | what silence costs | a_challenge_comes_at_600_blocks_and_a_miss_at_651_costs_stake_standing_and_the_claim
7.2 | silence starts a repair | departure
7.3 | a block and two paths | a_proof_that_is_false_at_either_level_is_fraud
7.3 | where the paths lead | departure
7.4 | a lie costs more | a_proof_that_is_false_at_either_level_is_fraud
7.4 | three strikes | three_misses_in_a_row_evict_and_the_relay_comes_back_with_its_stake_made_up
8.1 | a fee to create | creating_a_volume_charges_the_fee_and_takes_the_reserve
8.1 | a fee to attach | a_job_pays_once_for_each_volume
8.1 | rent counts parity | a_tenth_of_rent_is_burned_and_the_rest_goes_by_shards_held
8.1 | relays are paid for reads | transfer_fees_are_reported_once_an_epoch_and_bounded_by_what_the_relay_holds
8.1 | the amounts | departure
8.2 | how rent is split | a_tenth_of_rent_is_burned_and_the_rest_goes_by_shards_held
8.3 | unpaid: no commits | an_unpaid_volume_is_read_only_until_anyone_tops_it_up
8.3 | unpaid: relays only serve | an_unpaid_volume_is_served_and_takes_no_shards
8.3 | unpaid for long: collected | a_volume_unpaid_through_its_grace_is_purged
8.3 | how long | departure
8.4 | deletion has a grace | a_deleted_volume_takes_no_commits_and_can_come_back_for_a_day
8.4 | how long | departure
8.5 | storage uses the two meters | cycles_and_cells_are_burned_and_tips_go_to_the_governor
8.5 | rent is booked apart | a_tenth_of_rent_is_burned_and_the_rest_goes_by_shards_held
9.1 | QUIC, so TLS 1.3 | payloads_of_every_size_come_back_whole
9.1 | clients and peers prove themselves | each_rpc_and_route_admits_the_credentials_of_its_row_and_no_other
9.2 | a frame's header | a_header_is_the_version_and_a_big_endian_length
9.2 | a frame's size | the_limit_counts_the_header
9.3 | the eleven RPCs | each_rpc_and_route_admits_the_credentials_of_its_row_and_no_other
9.4 | what a handshake signs | the_pointers_address_and_the_handshakes_hash
9.4 | clients check key and time | the_handshake_refuses_another_identity_and_a_far_clock
"""

SECRETS = """
encryption | a new exponent for each wrap | each_wrap_has_its_own_ephemeral
architecture | each role has its own stake | one_operator_stakes_apart_as_relay_proxy_and_runner
1.2 | no key's name is stored | from_an_empty_home_to_a_resolved_file_with_the_value_nowhere_at_rest
1.8 | the tags | the_specified_tags_are_spelt_as_specified_and_no_tag_starts_another
1.8 | and no others | departure
2 | pending, and a fixed epoch | a_version_keeps_its_epoch_through_a_resharing_and_a_pending_one_has_none
2 | only pending lacks a ciphertext | departure
3.7 | leaving forces a resharing | a_leaving_proxy_is_replaced_and_only_then_gets_its_stake_back
3.11 | the runner signs a challenge | a_liveness_challenge_needs_its_runners_signature
6.6 | old shares go, and it is logged | reshares_move_the_key_and_erase_the_old_shares
6.6 | in the same instant | departure
7 | one fault, one slash | a_wrong_partial_costs_five_per_cent_once
11 | manifests only shrink | a_manifest_may_shrink_and_never_grow
11 | calls keep to the manifest | a_call_may_name_only_the_keys_of_its_manifest
12.2 | no dealer can bias the key | a_qualified_dealer_cannot_change_the_key_by_withholding_or_faking_its_part
12.2 | the named library | departure
"""


def rows(text):
    return [line.split(" | ") for line in text.strip().splitlines()]


def test_each_named_test_exists():
    sources = (path.read_text() for path in TESTS.rglob("test_*.py"))
    defined = {name for source in sources for name in re.findall(r"^(?:async )?def test_(\w+)", source, re.MULTILINE)}
    assert not {name for _, _, name in rows(STORAGE) + rows(SECRETS)} - defined - {"departure"}


@pytest.mark.parametrize(("heading", "text"), [("Storage", STORAGE), ("Secrets", SECRETS)], ids=["storage", "secrets"])
def test_each_departure_is_documented_under_its_section(heading, text):
    page = (TESTS.parent / "docs/departures.md").read_text()
    part = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    cited = set(re.findall(r"§(\d+(?:\.\d+)?)", part))
    assert not {section for section, _, name in rows(text) if name == "departure"} - cited
