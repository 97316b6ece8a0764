"""The `/cbss/*` routes. All are queries: the Secrets Manager is changed by wallet transactions."""

from cbfs.chain.secrets.ceremonies import Board, Duties, DutyQuery
from cbfs.chain.secrets.committees import ListedProxy, ProxyId, ReleaseKey, Scope
from cbfs.chain.secrets.records import Secret, SecretVersion
from cbfs.chain.secrets.release_context import ReleaseContext, ReleaseQuery
from cbfs.chain.secrets.releases import Challenge, Release
from cbfs.codec import decode
from cbfs.errors import InvalidError
from cbfs.ids import Digest
from ledger.calls import Call, route
from ledger.rules.secrets import ceremonies, duties, keys, liveness, proxies, receipts, release_context, versions


def _scope(call: Call) -> Scope:
    try:
        return decode(Scope, bytes.fromhex(call.arguments["scope"]))  # type: ignore[arg-type]
    except ValueError:
        raise InvalidError("a scope is written in hexadecimal") from None


def _secret_key(call: Call) -> bytes:
    return call.wallet + Digest.parse(call.arguments["key"])


@route("GET /cbss/proxies")
def _proxies(call: Call) -> tuple[ListedProxy, ...]:
    return proxies.listing(call.context)


@route("POST /cbss/duties")
def _duties(call: Call) -> Duties:
    return duties.of_proxy(call.as_member, call.body(DutyQuery))


@route("GET /cbss/keys")
def _keys(call: Call) -> tuple[ReleaseKey, ...]:
    return keys.of_account(call.context, call.wallet)


@route("GET /cbss/keys/{scope}")
def _key(call: Call) -> ReleaseKey | None:
    return keys.find(call.as_member, _scope(call))


@route("GET /cbss/ceremonies/{scope}")
def _board(call: Call) -> Board | None:
    return ceremonies.board(call.as_member, _scope(call))


@route("GET /cbss/secrets")
def _secrets(call: Call) -> tuple[Secret, ...]:
    return tuple(secret for _, secret in versions.SECRETS.scan(call.context.state, call.wallet))


@route("GET /cbss/secrets/{key}")
def _secret(call: Call) -> Secret | None:
    return versions.SECRETS.get(call.context.state, _secret_key(call))


@route("GET /cbss/secrets/{key}/versions")
def _versions(call: Call) -> tuple[SecretVersion, ...]:
    return tuple(version for _, version in versions.VERSIONS.scan(call.context.state, _secret_key(call)))


@route("POST /cbss/standing")
def _release_context(call: Call) -> ReleaseContext:
    return release_context.of_release(call.as_member, call.body(ReleaseQuery))


@route("GET /cbss/releases/{number}")
def _releases(call: Call) -> tuple[Release, ...]:
    return receipts.page(call.context, call.wallet, int(call.arguments["number"]))


@route("GET /cbss/challenges/{release}/{proxy}")
def _challenge(call: Call) -> Challenge | None:
    context, arguments = call.as_member, call.arguments
    return liveness.find(context, Digest.parse(arguments["release"]), ProxyId.parse(arguments["proxy"]))
