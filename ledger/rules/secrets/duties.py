"""Lists what one proxy has to do: ceremonies to join or request, shares to erase, and challenges to answer."""

from cbfs.chain.secrets.ceremonies import Duties, DutyQuery
from ledger.context import Context
from ledger.rules.secrets import ceremonies, keys, liveness, proxies, resharing


def of_proxy(context: Context, query: DutyQuery) -> Duties:
    held = set(query.shares)
    served = (keys.find(context, scope) for _, scope in proxies.SERVES.scan(context.state, query.proxy_id))
    due = (
        key.scope
        for key in served
        if key and ceremonies.find(context, key.scope) is None
        if resharing.is_due(context, key, lacking=None if key.committee.ceremony_id in held else query.proxy_id)
    )
    open_ones = ceremonies.involving(context, query.proxy_id)
    retired = tuple(ceremony_id for ceremony_id in held if keys.are_shares_retired(context, ceremony_id))
    return Duties(context.height, open_ones, tuple(due), retired, liveness.pending_against(context, query.proxy_id))
