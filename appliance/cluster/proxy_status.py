"""What `cbfs proxy status` shows, and whether there are proxies to spare."""

from appliance.cluster.embedded.plan import Plan
from appliance.cluster.embedded.proxies import count_staying
from cbfs.chain.client import LedgerClient
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import ProxyStatus
from cbfs.home.layout import Home
from cbfs.local.messages import Message
from cbfs.secrets.proxy_pool import ProxyPool
from cbfs.tasks import background_tasks

_TIMEOUT = 2.0


async def survey(home: Home, ledger: LedgerClient) -> list[Message]:
    plan, listed = Plan(home), await SecretsLedger(ledger).proxies()
    places = {entry.get("proxy_id"): index for index, entry in enumerate(plan.proxies)}
    async with background_tasks() as nursery:
        vitals = await ProxyPool(nursery).answering([each.proxy for each in listed], _TIMEOUT)
    rows = []
    for each in sorted(listed, key=lambda each: places.get(str(each.proxy.proxy_id), len(places))):
        proxy, place = each.proxy, places.get(str(each.proxy.proxy_id))
        waiting = "unhealthy" if proxy.unhealthy_since is not None else "soaking"
        is_waiting = proxy.status is ProxyStatus.ACTIVE and not each.eligible
        row = {
            "proxy_id": str(proxy.proxy_id),
            "operator": str(proxy.operator),
            "address": proxy.endpoint.address,
            "status": waiting if is_waiting else proxy.status.name.lower(),
            "answers": proxy in vitals,
            "health_bps": proxy.health_bps,
            "flagged_for_review": each.flagged_for_review,
            "stake": proxy.stake,
            "committees": each.committees,
            "shares": vitals[proxy].shares if proxy in vitals else None,
        }
        rows.append(row | ({} if place is None else {"data_dir": str(plan.proxy_directory(place))}))
    return rows


async def shortage(home: Home, ledger: LedgerClient) -> str | None:
    """A warning, if this account's secrets would not survive the loss of one more proxy."""
    chain = SecretsLedger(ledger)
    needed = max((key.committee.threshold for key in await chain.release_keys()), default=0)
    listed = await chain.proxies() if needed else ()
    if not needed or (eligible := sum(each.eligible for each in listed)) > needed:
        return None
    more = needed + 1 - eligible
    advice = f"up --proxies {count_staying(Plan(home), listed) + more}" if home.has_embedded_cluster else "proxy serve"
    risk = "losing one loses them" if eligible == needed else "those that are leaving must keep running"
    return f"your secrets need {needed} proxies and {eligible} are eligible, so {risk}; add {more} with `cbfs {advice}`"
