"""When a release key is due for resharing, and who may ask for it."""

from cbfs.errors import AuthError, NotFoundError
from cbfs.ids import Address
from cbss_agent.chain.committees import ProxyId, ProxyStatus, ReleaseKey, RequestReshare
from ledger.actors.secrets import ceremonies, keys, proxies, rotation
from ledger.context import Context


def _staying(context: Context, key: ReleaseKey) -> list[ProxyId]:
    return [member for member in key.committee.members if proxies.is_usable(proxies.existing(context, member))]


def is_due(context: Context, key: ReleaseKey, *, lacks_share: bool) -> bool:
    """On schedule, on churn, or for a member who has no share; and only if there are enough proxies to do it."""
    parameters, committee, staying = context.parameters, key.committee, len(_staying(context, key))
    age = context.height - key.last_reshare
    is_timely = age >= parameters.reshare_interval or (lacks_share and age >= parameters.reshare_grace)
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
    is_owner, is_member = sender == key.scope.account, ProxyId.of(sender) in key.committee.members
    if not is_owner and (instruction.members or not is_due(context, key, lacks_share=is_member)):
        raise AuthError("only the key's owner may reshare it now, or choose its members")
    if is_owner and (open_one := ceremonies.find(context, key.scope)):
        rotation.abandon(context, open_one, sender)
    proxies.check_chosen(context, instruction.members)
    size = len(instruction.members) or key.size
    members = proxies.fill(context, instruction.members or _staying(context, key), size)
    bond = context.parameters.dkg_bond if is_owner else 0
    ceremonies.begin(context, sender, key.scope, key.committee.threshold, members, size, bond)
