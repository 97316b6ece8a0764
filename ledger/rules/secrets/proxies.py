"""The register of proxies: stake, status and health."""

from collections.abc import Collection
from dataclasses import replace

from cbfs.chain.secrets.committees import (
    FULL_HEALTH,
    DeregisterProxy,
    ForcedDeregisterProxy,
    ListedProxy,
    Proxy,
    ProxyId,
    ProxyStatus,
    RegisterProxy,
    Scope,
    VouchForProxy,
)
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.threshold import hpke
from cbfs.database import Table
from cbfs.errors import ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts, events
from ledger.rules.relay_registry import check_endpoint

PROXIES = Table[Proxy]("cbss:proxy", Proxy)
SERVES = Table[Scope]("cbss:serves", Scope)
"""The release keys of which each proxy holds a share, keyed by proxy and scope."""


def _as_of_now(context: Context, proxy: Proxy) -> Proxy:
    parameters = context.parameters
    regained = parameters.health_recovery_bps_per_block * (context.height - proxy.health_at)
    health = min(FULL_HEALTH, proxy.health_bps + regained)
    since = proxy.unhealthy_since if health < parameters.health_governance_floor_bps else None
    return replace(proxy, health_bps=health, health_at=context.height, unhealthy_since=since)


def existing(context: Context, proxy_id: ProxyId) -> Proxy:
    if (proxy := PROXIES.get(context.state, proxy_id)) is None:
        raise NotFoundError(f"proxy {proxy_id.short} is not registered; `cbfs proxy status` lists those that are")
    return _as_of_now(context, proxy)


def save(context: Context, proxy: Proxy) -> None:
    PROXIES.put(context.state, proxy.proxy_id, proxy)


def penalised(context: Context, proxy: Proxy, loss_bps: int) -> Proxy:
    health, since = max(0, proxy.health_bps - loss_bps), proxy.unhealthy_since
    if since is None and health < context.parameters.health_governance_floor_bps:
        since = context.height
    return replace(proxy, health_bps=health, unhealthy_since=since)


def is_usable(proxy: Proxy) -> bool:
    return proxy.status is ProxyStatus.ACTIVE and proxy.unhealthy_since is None


def is_eligible(context: Context, proxy: Proxy) -> bool:
    return is_usable(proxy) and context.height >= proxy.eligible_after


def _all(context: Context) -> list[Proxy]:
    return [_as_of_now(context, proxy) for _, proxy in PROXIES.scan(context.state)]


def spares(context: Context, taken: Collection[ProxyId]) -> list[ProxyId]:
    return [proxy.proxy_id for proxy in _all(context) if is_eligible(context, proxy) and proxy.proxy_id not in taken]


def fill(
    context: Context, members: Collection[ProxyId], size: int, excluding: Collection[ProxyId] = ()
) -> tuple[ProxyId, ...]:
    """Adds randomly drawn eligible proxies to `members`, up to `size` or until there are no more."""
    drawn = sorted(spares(context, {*members, *excluding}), key=lambda proxy_id: keccak256(context.seed() + proxy_id))
    return tuple(sorted([*members, *drawn[: max(0, size - len(members))]]))


def check_chosen(context: Context, chosen: Collection[ProxyId]) -> None:
    if len(set(chosen)) != len(chosen):
        raise InvalidError("a proxy is named twice")
    for proxy_id in chosen:
        if not is_eligible(context, existing(context, proxy_id)):
            raise InvalidError(f"proxy {proxy_id.short} is not eligible; `cbfs proxy status` says why")


def listing(context: Context) -> tuple[ListedProxy, ...]:
    review_after = context.height - context.parameters.governance_review_blocks
    return tuple(
        ListedProxy(
            proxy,
            is_eligible(context, proxy),
            proxy.unhealthy_since is not None and proxy.unhealthy_since <= review_after,
            sum(1 for _ in SERVES.scan(context.state, proxy.proxy_id)),
        )
        for proxy in _all(context)
    )


def register(context: Context, sender: Address, request: RegisterProxy) -> None:
    proxy_id, parameters = ProxyId.of(sender), context.parameters
    check_endpoint(context, request.endpoint)
    # A key of low order would stop every dealer of every ceremony that it joined.
    hpke.check_key(request.hpke_key)
    old = PROXIES.get(context.state, proxy_id)
    if old is None or old.status is ProxyStatus.GONE:
        height, key, endpoint, status = context.height, request.hpke_key, request.endpoint, ProxyStatus.ACTIVE
        eligible_after = height + parameters.proxy_soak_period
        old = Proxy(proxy_id, sender, key, endpoint, 0, status, eligible_after, 0, FULL_HEALTH, height, None)
        if request.stake < parameters.min_proxy_stake:
            raise InvalidError(f"a proxy must stake at least {parameters.min_proxy_stake} CBY")
        events.emit(context, "cbss.proxy.registered", proxy_id)
    elif old.hpke_key != request.hpke_key:
        raise ConflictError("this account's proxy is registered with another HPKE key")
    stake = max(old.stake, request.stake)
    accounts.debit(context, sender, stake - old.stake)
    save(context, replace(old, endpoint=request.endpoint, stake=stake))


def _begin_unbonding(context: Context, proxy: Proxy) -> None:
    if proxy.status >= ProxyStatus.UNBONDING:
        raise ConflictError(f"proxy {proxy.proxy_id.short} has been deregistered already")
    unbond_at = context.height + context.parameters.proxy_unbond_period
    save(context, replace(proxy, status=ProxyStatus.UNBONDING, unbond_at=unbond_at))
    events.emit(context, "cbss.proxy.deregistered", proxy.proxy_id)


def deregister(context: Context, sender: Address, _: DeregisterProxy) -> None:
    proxy = existing(context, ProxyId.of(sender))
    if proxy.status is not ProxyStatus.UNBONDING:
        _begin_unbonding(context, proxy)
    elif context.height < proxy.unbond_at:
        raise ConflictError(f"the stake is bonded for {proxy.unbond_at - context.height} more blocks")
    elif any(SERVES.scan(context.state, proxy.proxy_id)):
        raise ConflictError("the proxy still holds shares; add a proxy that can take its place")
    else:
        accounts.credit(context, sender, proxy.stake)
        save(context, replace(proxy, status=ProxyStatus.GONE, stake=0))


def force_out(context: Context, sender: Address, request: ForcedDeregisterProxy) -> None:
    accounts.require_governor(context, sender)
    _begin_unbonding(context, existing(context, request.proxy_id))


def vouch(context: Context, sender: Address, request: VouchForProxy) -> None:
    accounts.require_governor(context, sender)
    proxy = existing(context, request.proxy_id)
    if proxy.status >= ProxyStatus.UNBONDING:
        raise ConflictError(f"proxy {proxy.proxy_id.short} has been deregistered")
    if proxy.stake < context.parameters.min_proxy_stake:
        raise ConflictError("the proxy's stake is below the minimum; `cbfs proxy register` tops it up")
    save(context, replace(proxy, status=ProxyStatus.ACTIVE, eligible_after=min(proxy.eligible_after, context.height)))
