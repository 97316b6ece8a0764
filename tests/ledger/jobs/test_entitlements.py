from dataclasses import replace
from itertools import pairwise

import pytest

from cbfs.chain.jobs.entitlements import (
    Action,
    AssignRole,
    Constraints,
    CreateRole,
    DelegateEntitlement,
    GrantEntitlement,
    RateLimit,
    Realm,
    RevokeEntitlement,
    RevokeRole,
    Right,
    Scope,
    job_submission,
    pool_membership,
    role_id_of,
)
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError
from ledger.rules import entitlements


def held(party):
    return party.market.read(lambda context: [e.entitlement_id for e in entitlements.held_by(context, party.address)])


def holds(party, right=None):
    return party.market.read(entitlements.holds, party.address, right or job_submission(party.market.actor))


def granted(market, **terms):
    party = market.party(1000)
    market.user.send(GrantEntitlement(party.address, job_submission(market.actor), Constraints(**terms)))
    return party


def can_submit(party, amount=0):
    try:
        party.submit(max_price=amount)
    except AuthError:
        return False
    return True


def test_only_the_owner_of_a_scope_grants_in_it(market):
    party, pool = market.party(), pool_membership(market.user.address + b"pool")
    everything = Right(Scope(Realm.GLOBAL), Action.ALL)
    for right in job_submission(market.actor), pool, pool_membership(b"short"), everything:
        with pytest.raises(AuthError):
            market.stranger.send(GrantEntitlement(party.address, right))
    market.treasury.send(GrantEntitlement(party.address, everything))
    assert (holds(party, pool_membership(b"short")), holds(party, pool), holds(party)) == (True, False, False)
    market.user.send(GrantEntitlement(party.address, Right(Scope(Realm.ACTOR, market.actor), Action.CUSTOM, b"x")))
    assert not holds(party)
    market.user.send(grant := GrantEntitlement(party.address, Right(Scope(Realm.ACTOR, market.actor), Action.ALL)))
    assert holds(party)
    with pytest.raises(ConflictError):
        market.user.send(grant)


def test_uses_amounts_rates_and_times_are_limits(market):
    market.hire()
    counted, capped = granted(market, max_uses=2), granted(market, max_amount_per_use=10, max_total_amount=15)
    paced, timed = granted(market, rate_limit=RateLimit(2, 5)), granted(market, valid_from=5, valid_until=5)
    assert [can_submit(counted) for _ in range(3)] == [True, True, False]
    assert [can_submit(capped, amount) for amount in (11, 10, 6, 5, 1)] == [False, True, False, True, False]
    assert [can_submit(paced) for _ in range(3)] == [True, True, False]
    for blocks, expected in (4, (False, False)), (1, (True, True)), (1, (True, False)):
        market.wait(blocks)
        assert (can_submit(paced), can_submit(timed)) == expected


def test_a_delegation_only_narrows_and_spends_its_parents_allowance(market):
    market.hire()
    terms = Constraints(0, 100, 2, 10, 20, RateLimit(5, 10), 1)
    parent, child = market.party(), market.party()
    market.wait(1)
    market.user.send(GrantEntitlement(parent.address, job_submission(market.actor), replace(terms, valid_from=1)))
    same = replace(terms, valid_from=1, delegation_depth=0)
    wider = {
        "valid_from": [0],
        "valid_until": [101, None],
        "max_uses": [3, None],
        "max_amount_per_use": [11, None],
        "max_total_amount": [21, None],
        "rate_limit": [RateLimit(6, 10), RateLimit(5, 9), None],
        "delegation_depth": [1],
        "revocable": [False],
    }
    for name, value in ((name, value) for name, values in wider.items() for value in values):
        with pytest.raises(AuthError, match="narrower"):
            parent.send(DelegateEntitlement(*held(parent), child.address, replace(same, **{name: value})))
    with pytest.raises(AuthError, match="holder"):
        child.send(DelegateEntitlement(*held(parent), child.address, same))
    parent.send(DelegateEntitlement(*held(parent), child.address, same))
    assert [can_submit(each) for each in (child, parent, child, parent)] == [True, True, False, False]


def test_a_chain_is_five_deep_and_dies_with_any_link(market):
    with pytest.raises(InvalidError):
        granted(market, delegation_depth=6)
    chain = [granted(market, delegation_depth=5), *(market.party() for _ in range(5))]
    for index, (giver, taker) in enumerate(pairwise(chain)):
        giver.send(DelegateEntitlement(*held(giver), taker.address, Constraints(delegation_depth=4 - index)))
    with pytest.raises(AuthError):
        chain[5].send(DelegateEntitlement(*held(chain[5]), market.stranger.address, Constraints()))
    with pytest.raises(AuthError):
        chain[4].send(RevokeEntitlement(*held(chain[3])))
    market.user.send(RevokeEntitlement(*held(chain[3])))
    assert list(map(holds, chain)) == [True] * 3 + [False] * 3
    chain[2].send(DelegateEntitlement(*held(chain[2]), chain[3].address, Constraints(delegation_depth=2)))
    assert list(map(holds, chain)) == [True] * 4 + [False] * 2


def test_only_its_holder_ends_an_irrevocable_grant(market):
    party = granted(market, revocable=False)
    with pytest.raises(AuthError, match="not revocable"):
        market.user.send(RevokeEntitlement(*held(party)))
    party.send(RevokeEntitlement(*held(party)))
    assert not holds(party)


def test_a_role_gives_and_takes_all_its_rights(market):
    party, helper, pool = granted(market), market.party(), pool_membership(market.user.address)
    create = CreateRole(b"worker", (job_submission(market.actor), pool), Constraints(delegation_depth=1))
    role_id, direct = role_id_of(market.user.address, b"worker"), held(party)
    market.user.send(create, AssignRole(role_id, party.address))
    for request in create, AssignRole(role_id, helper.address), RevokeRole(role_id, party.address):
        with pytest.raises(AuthError):
            market.stranger.send(request)
    party.send(*(DelegateEntitlement(each, helper.address, Constraints()) for each in set(held(party)) - {*direct}))
    assert (holds(helper), holds(helper, pool)) == (True, True)
    market.user.send(RevokeRole(role_id, party.address))
    assert (held(party), holds(helper), holds(helper, pool)) == (direct, False, False)


def test_an_account_holds_256_entitlements_and_64_roles(market):
    party, user = market.party(), market.user
    rights = [pool_membership(user.address + bytes([index])) for index in range(17)]
    with pytest.raises(InvalidError):
        user.send(CreateRole(b"wide", tuple(rights)))
    for index in range(65):
        create = CreateRole(bytes([index]), tuple(rights[:4]), Constraints(valid_until=1))
        assign = AssignRole(role_id_of(user.address, create.name), party.address)
        user.send(create, *[assign][: 64 - index])
    with pytest.raises(CapacityError, match="64 roles"):
        user.send(assign)
    with pytest.raises(CapacityError, match="256"):
        user.send(grant := GrantEntitlement(party.address, rights[0]))
    market.wait(2)
    user.send(grant)
    assert len(held(party)) == 1
