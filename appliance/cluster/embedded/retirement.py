"""Ending the embedded cluster once outside servers can do all of its work. The home stays, as their client."""

import trio

from appliance.cluster.embedded.genesis import operator_wallet
from appliance.cluster.embedded.plan import Plan
from appliance.cluster.servers.member import ledger_as
from appliance.cluster.servers.proxy import nudge_all
from appliance.cluster.servers.relay import wake
from appliance.processes import startup
from appliance.processes.startup import Say
from cbfs.chain.client import LedgerClient
from cbfs.chain.custody import DrainRelay
from cbfs.chain.records import RelayProfile, RelayStatus
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import ForcedDeregisterProxy, ListedProxy, ProxyStatus
from cbfs.errors import ConflictError, InvalidError, UnavailableError
from cbfs.home.connection import LOOK_INTERVAL, answers, network_of, save_connection
from cbfs.home.layout import Home
from cbfs.home.secret_access import start_proxies
from cbfs.objects.erasure import Erasure
from cbfs.text import counted
from cbfs.transport.endpoint import Endpoint

_POLL_INTERVAL = 0.5
_DISCOVERY_MARGIN = 5.0


def retire(home: Home, timeout: float | None, say: Say) -> None:
    """It can be interrupted and run again."""
    if not (home.has_embedded_cluster and home.connection_file.exists()):
        raise InvalidError("this home has no embedded cluster")
    startup.ensure_up(home, say)
    start_proxies(home)
    successors = trio.run(_hand_over, home, timeout, say)
    with startup.command_lock(home):
        save_connection(home, network_of(home), successors, is_outside=True)
        startup.stop(home, "cluster")


async def _own_relays(ledger: LedgerClient, plan: Plan) -> list[RelayProfile]:
    own = {entry.get("node_id") for entry in plan.relays}
    return [each.profile for each in await ledger.relays() if str(each.profile.node_id) in own]


async def _own_proxies(ledger: LedgerClient, plan: Plan) -> list[ListedProxy]:
    own = {entry.get("proxy_id") for entry in plan.proxies}
    return [each for each in await SecretsLedger(ledger).proxies() if str(each.proxy.proxy_id) in own]


async def _successors(ledger: LedgerClient, plan: Plan) -> list[Endpoint]:
    others = (e for e in await ledger.servers() if (e.host, e.port) != (plan.advertised_host, plan.ledger_port))
    answering = [endpoint for endpoint in others if await answers(endpoint)]
    if not answering:
        step = "cbfs ledger invite --server" if plan.etcd else "cbfs ledger use-etcd"
        raise ConflictError(f"no other ledger server answers; the next step is `{step}`")
    return answering


async def _check_room(ledger: LedgerClient, plan: Plan) -> None:
    relays, proxies = {each.node_id for each in await _own_relays(ledger, plan)}, await _own_proxies(ledger, plan)
    outside = sum(each.assignable and each.profile.node_id not in relays for each in await ledger.relays())
    if outside < (wanted := Erasure().total):
        raise ConflictError(f"it takes {wanted} outside relays, and the cluster has {outside}; see `cbfs invite`")
    outside = sum(each.eligible for each in await SecretsLedger(ledger).proxies()) - sum(p.eligible for p in proxies)
    wanted = (await ledger.parameters()).default_committee_size
    if any(each.committees for each in proxies) and outside < wanted:
        raise ConflictError(
            f"its secrets need {wanted} eligible outside proxies, and the cluster has {outside}; "
            "see `cbfs invite` and `cbfs proxy vouch`"
        )


async def _hand_over(home: Home, timeout: float | None, say: Say) -> list[Endpoint]:
    plan = Plan(home)
    async with ledger_as(home, operator_wallet(plan)) as ledger:
        await _successors(ledger, plan)
        # Clients that know only this server need time to discover the others.
        all_know_at = trio.current_time() + LOOK_INTERVAL + _DISCOVERY_MARGIN
        await _check_room(ledger, plan)
        staying = (each.proxy for each in await _own_proxies(ledger, plan) if each.proxy.status < ProxyStatus.UNBONDING)
        # Together, so that no share is dealt to a proxy that is about to leave too.
        if instructions := [ForcedDeregisterProxy(proxy.proxy_id) for proxy in staying]:
            await ledger.submit_all(instructions)
        await nudge_all(ledger)
        await _drain_all(ledger, plan, timeout, say)
        await trio.sleep_until(all_know_at)
        return await _successors(ledger, plan)


async def _drain_all(ledger: LedgerClient, plan: Plan, timeout: float | None, say: Say) -> None:
    """Relays drain in turn: they hold shards of the same objects, and would race for each placement."""
    said, began = "", trio.current_time()
    while True:
        relays = [each for each in await _own_relays(ledger, plan) if each.status is not RelayStatus.DISABLED]
        proxies = sum(bool(each.committees) for each in await _own_proxies(ledger, plan))
        if not relays and not proxies:
            return
        left = f"{counted(len(relays), 'relay')} and {proxies} of the proxies"
        if timeout is not None and trio.current_time() - began > timeout:
            raise UnavailableError(f"{left} have yet to hand over; run `cbfs retire` again to go on")
        if left != said:
            say(f"Waiting for {(said := left)}.")
        if relays and all(each.status is RelayStatus.ACTIVE for each in relays):
            await ledger.submit(DrainRelay(relays[0].node_id))
            await wake(ledger, relays[0].node_id)
        await trio.sleep(_POLL_INTERVAL)
