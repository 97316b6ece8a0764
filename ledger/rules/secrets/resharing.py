"""When a release key is due for resharing, and who may ask for it."""

from cbfs.chain.secrets.committees import ProxyId, ProxyStatus, ReleaseKey, RequestReshare
from cbfs.errors import AuthError, NotFoundError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules.secrets import ceremonies, keys, proxies, rotation


def _staying(context: Context, key: ReleaseKey, asking: ProxyId | None = None) -> list[ProxyId]:
    """Returns the members to keep. One that missed the last ceremony is replaced if possible, unless it is `asking`."""
    usable = [member for member in key.committee.members if proxies.is_usable(proxies.existing(context, member))]
    absent = [member for member in usable if member not in key.holders and member != asking]
    free = len(proxies.spares(context, key.committee.members)) - (key.size - len(usable)) if absent else 0
    return [member for member in usable if member not in absent[: max(0, free)]]


def is_due(context: Context, key: ReleaseKey, *, lacking: ProxyId | None) -> bool:
    """Whether to reshare: on schedule, on churn, or for a member `lacking` its share; and only with enough proxies."""
    parameters, committee, staying = context.parameters, key.committee, len(_staying(context, key, lacking))
    age = context.height - key.last_reshare
    is_owed = lacking is not None and (lacking not in key.holders or age >= parameters.reshare_grace)
    is_timely = age >= parameters.reshare_interval or is_owed
    is_leaving = any(proxies.existing(context, member).status >= ProxyStatus.UNBONDING for member in committee.members)
    is_thin = staying < committee.threshold + parameters.reshare_safety_margin
    if not (is_timely or is_leaving or is_thin):
        return False
    size = min(key.size, staying + len(proxies.spares(context, committee.members)))
    return size >= committee.threshold and (is_timely or is_leaving or size > staying)


def request(context: Context, sender: Address, instruction: RequestReshare) -> None:
    """The owner's request replaces any resharing that is under way, which may be waiting for dead proxies."""
    if (key := keys.find(context, instruction.scope)) is None:
        raise NotFoundError("there is no release key to reshare; `cbfs secrets set` makes one")
    is_owner, asking = sender == key.scope.account, ProxyId.of(sender)
    lacking = asking if asking in key.committee.members else None
    if not is_owner and (instruction.members or not is_due(context, key, lacking=lacking)):
        raise AuthError("only the key's owner may reshare it now, or choose its members")
    if is_owner and (open_one := ceremonies.find(context, key.scope)):
        rotation.abandon(context, open_one, sender)
    proxies.check_chosen(context, instruction.members)
    size = len(instruction.members) or key.size
    chosen = instruction.members or _staying(context, key, asking)
    members = proxies.fill(context, chosen, size, excluding=key.committee.members)
    bond = context.parameters.dkg_bond if is_owner else 0
    ceremonies.begin(context, sender, key.scope, key.committee.threshold, members, size, bond)
