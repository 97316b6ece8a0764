"""The Entitlement Registry (0x07)."""

from collections.abc import Iterator
from dataclasses import replace

from cbfs.chain.jobs.entitlements import (
    Action,
    AssignRole,
    Constraints,
    CreateRole,
    DelegateEntitlement,
    Entitlement,
    GrantEntitlement,
    Realm,
    RevokeEntitlement,
    RevokeRole,
    Right,
    Role,
    Usage,
    role_id_of,
)
from cbfs.database import Table
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address, Digest
from ledger.context import Context
from ledger.rules import deployments, events

_ENTITLEMENTS = Table[Entitlement]("entitlement", Entitlement)
_HELD = Table[bool]("entitlement-held", bool)
_ROLES = Table[Role]("role", Role)
_ROLES_HELD = Table[bool]("role-held", bool)

_MAX_HELD, _MAX_ROLES, _MAX_ROLE_RIGHTS, _MAX_DEPTH = 256, 64, 16, 5
MAX_NAME_SIZE = 128


def _authority(context: Context, right: Right) -> Address | None:
    realm, subject = right.scope
    if max(len(subject), len(right.detail)) > MAX_NAME_SIZE:
        raise InvalidError(f"a scope or an action is named in at most {MAX_NAME_SIZE} bytes")
    if realm is Realm.ACTOR:
        actor = deployments.ACTORS.get(context.state, subject)
        return actor.owner if actor else None
    if realm in (Realm.GLOBAL, Realm.TOKEN) or len(subject) < Address.SIZE:
        return context.governor
    return Address(subject[: Address.SIZE])


def _check_terms(context: Context, sender: Address, rights: tuple[Right, ...], constraints: Constraints) -> None:
    if any(_authority(context, right) != sender for right in rights):
        raise AuthError("only the account that a scope belongs to can grant anything in it")
    if constraints.delegation_depth > _MAX_DEPTH:
        raise InvalidError(f"an entitlement can be delegated at most {_MAX_DEPTH} times")


def _lineage(context: Context, entitlement: Entitlement) -> list[Entitlement]:
    """Returns the entitlement and its ancestors, or nothing if one was revoked, even if it has been granted again."""
    line = [entitlement]
    while line[-1].is_delegated:
        parent = _ENTITLEMENTS.get(context.state, line[-1].origin or b"")
        if parent is None or parent.granted_at > line[-1].granted_at:
            return []
        line.append(parent)
    return line


def _has_lapsed(context: Context, entitlement: Entitlement) -> bool:
    terms = entitlement.constraints
    has_expired = terms.valid_until is not None and context.height > terms.valid_until
    return has_expired or (terms.max_uses is not None and entitlement.usage.uses >= terms.max_uses)


def _live_lineage(context: Context, entitlement: Entitlement) -> list[Entitlement]:
    line = _lineage(context, entitlement)
    return [] if any(_has_lapsed(context, each) for each in line) else line


def held_by(context: Context, grantee: Address) -> Iterator[Entitlement]:
    return filter(None, (_ENTITLEMENTS.get(context.state, key) for key in list(_HELD.keys(context.state, grantee))))


def _remove(context: Context, entitlement: Entitlement) -> None:
    _ENTITLEMENTS.delete(context.state, entitlement.entitlement_id)
    _HELD.delete(context.state, entitlement.grantee + entitlement.entitlement_id)


def _add(context: Context, entitlement: Entitlement) -> None:
    """Also deletes the grantee's lapsed entitlements. Checks cannot, since they may run in a read-only query."""
    for old in held_by(context, entitlement.grantee):
        if not _live_lineage(context, old):
            _remove(context, old)
    if _ENTITLEMENTS.get(context.state, entitlement.entitlement_id):
        raise ConflictError("that has been granted already; revoke it to change its terms")
    if len(list(_HELD.keys(context.state, entitlement.grantee))) >= _MAX_HELD:
        raise CapacityError(f"an account may hold {_MAX_HELD} entitlements")
    serial = events.emit(context, "entitlement.granted", entitlement.entitlement_id)
    _ENTITLEMENTS.put(context.state, entitlement.entitlement_id, replace(entitlement, granted_at=serial))
    _HELD.put(context.state, entitlement.grantee + entitlement.entitlement_id, True)


def grant(context: Context, sender: Address, request: GrantEntitlement) -> None:
    _check_terms(context, sender, (request.right,), request.constraints)
    _add(context, Entitlement(sender, request.grantee, request.right, request.constraints))


def _existing(context: Context, entitlement_id: Digest) -> Entitlement:
    if (entitlement := _ENTITLEMENTS.get(context.state, entitlement_id)) is None:
        raise NotFoundError("there is no such entitlement")
    return entitlement


def revoke(context: Context, sender: Address, request: RevokeEntitlement) -> None:
    """The holder can always revoke, or others could use up an account's limit with grants that it does not want."""
    entitlement = _existing(context, request.entitlement_id)
    if sender != entitlement.grantee:
        if all(sender != each.grantor for each in _lineage(context, entitlement) or [entitlement]):
            raise AuthError("only its holder, or one who granted it, can revoke an entitlement")
        if not entitlement.constraints.revocable:
            raise AuthError("the entitlement is not revocable")
    _remove(context, entitlement)
    events.emit(context, "entitlement.revoked", request.entitlement_id)


def _is_within(child: Constraints, parent: Constraints) -> bool:
    limits = ("valid_until", "max_uses", "max_amount_per_use", "max_total_amount")
    pairs = ((getattr(child, name), getattr(parent, name)) for name in limits)
    ours, theirs = child.rate_limit, parent.rate_limit
    return (
        all(most is None or (wanted is not None and wanted <= most) for wanted, most in pairs)
        and (theirs is None or (ours is not None and ours.uses <= theirs.uses and ours.blocks >= theirs.blocks))
        and child.valid_from >= parent.valid_from
        and child.delegation_depth < parent.delegation_depth
        and child.revocable >= parent.revocable
    )


def delegate(context: Context, sender: Address, request: DelegateEntitlement) -> None:
    parent = _existing(context, request.entitlement_id)
    if parent.grantee != sender or not _live_lineage(context, parent):
        raise AuthError("only the holder of a live entitlement can delegate it")
    if not _is_within(request.constraints, parent.constraints):
        raise AuthError("an entitlement can be delegated only if it allows that, and only on narrower terms")
    child = Entitlement(sender, request.delegatee, parent.right, request.constraints, request.entitlement_id, True)
    _add(context, child)


def create_role(context: Context, sender: Address, request: CreateRole) -> None:
    if not (0 < len(request.name) <= MAX_NAME_SIZE and 0 < len(set(request.rights)) <= _MAX_ROLE_RIGHTS):
        raise InvalidError(f"a role has a name of up to {MAX_NAME_SIZE} bytes, and 1 to {_MAX_ROLE_RIGHTS} rights")
    _check_terms(context, sender, request.rights, request.constraints)
    if _ROLES.get(context.state, role_id := role_id_of(sender, request.name)):
        raise ConflictError("that role exists already")
    rights = tuple(dict.fromkeys(request.rights))
    _ROLES.put(context.state, role_id, Role(sender, request.name, rights, request.constraints))


def assign_role(context: Context, sender: Address, request: AssignRole) -> None:
    role = _ROLES.get(context.state, request.role_id)
    if role is None or role.owner != sender:
        raise AuthError("that is not a role of this account")
    if len(set(_ROLES_HELD.keys(context.state, request.assignee)) - {request.role_id}) >= _MAX_ROLES:
        raise CapacityError(f"an account may have {_MAX_ROLES} roles")
    _ROLES_HELD.put(context.state, request.assignee + request.role_id, True)
    for right in role.rights:
        _add(context, Entitlement(sender, request.assignee, right, role.constraints, request.role_id))


def revoke_role(context: Context, sender: Address, request: RevokeRole) -> None:
    role = _ROLES.get(context.state, request.role_id)
    if role is None or not _ROLES_HELD.get(context.state, request.assignee + request.role_id):
        raise NotFoundError("the account does not have that role")
    if sender != request.assignee and not (sender == role.owner and role.constraints.revocable):
        raise AuthError("only its holder, or its owner if it is revocable, can take a role away")
    _ROLES_HELD.delete(context.state, request.assignee + request.role_id)
    for entitlement in held_by(context, request.assignee):
        if entitlement.origin == request.role_id:
            _remove(context, entitlement)


def _covering(context: Context, grantee: Address, wanted: Right) -> Iterator[list[Entitlement]]:
    """Yields the lineage of each grant that covers `wanted`. A global grant covers only what the governor owns."""
    for entitlement in held_by(context, grantee):
        right = entitlement.right
        is_global = right.scope.realm is Realm.GLOBAL and _authority(context, wanted) == context.governor
        is_action = right.action is Action.ALL or (right.action, right.detail) == (wanted.action, wanted.detail)
        is_valid = entitlement.constraints.valid_from <= context.height
        if (is_global or right.scope == wanted.scope) and is_action and is_valid:
            yield from filter(None, [_live_lineage(context, entitlement)])


def holds(context: Context, grantee: Address, right: Right) -> bool:
    return any(_covering(context, grantee, right))


def _after_use(context: Context, entitlement: Entitlement, amount: int) -> Usage | None:
    terms, old = entitlement.constraints, entitlement.usage
    rate = terms.rate_limit
    is_same_window = rate is not None and old.uses > 0 and context.height < old.window_start + rate.blocks
    window = (old.window_start, old.uses_in_window + 1) if is_same_window else (context.height, 1)
    new = Usage(old.uses + 1, min(old.amount + amount, 2**64 - 1), *window)
    limits = ((amount, terms.max_amount_per_use), (new.amount, terms.max_total_amount), (window[1], rate and rate.uses))
    return new if all(most is None or used <= most for used, most in limits) else None


def _charged(context: Context, grantee: Address, right: Right, amount: int) -> list[Entitlement]:
    """Returns a lineage with one use added. A use counts against every ancestor, so delegating does not multiply it."""
    for line in _covering(context, grantee, right):
        after = [replace(each, usage=usage) for each in line if (usage := _after_use(context, each, amount))]
        if len(after) == len(line):
            return after
    return []


def can_use(context: Context, grantee: Address, right: Right, amount: int) -> bool:
    return bool(_charged(context, grantee, right, amount))


def use(context: Context, grantee: Address, right: Right, amount: int) -> bool:
    for entitlement in (line := _charged(context, grantee, right, amount)):
        _ENTITLEMENTS.put(context.state, entitlement.entitlement_id, entitlement)
    return bool(line)
