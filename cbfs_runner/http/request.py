"""The request that a task describes, the one that follows a redirect, and where each may go. There is no I/O here."""

import base64
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

from cbfs.chain.jobs.specs import Header, HttpTask
from cbfs.errors import AuthError, DecodeError, InvalidError
from cbfs.secrets.placeholders import PLACEHOLDER
from cbfs.text import printable
from cbss_agent.egress.hosts import Origin
from cbss_agent.placeholders.filling import Filler, sendable
from cbss_agent.placeholders.redaction import Redactor
from cbss_agent.release.granted import Granted

_URL = re.compile(r"(?s)([^:/?#]*)://(?:([^/?#:]*)(?::([^/?#]*))?@)?([^/?#]*)([^#]*).*")
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
# These say which site a request is for, where it ends and how its answer is encoded, so a job's own are left out.
_OURS = {"host", "content-length", "transfer-encoding", "connection", "upgrade", "te", "expect", "accept-encoding"}
_CREDENTIALS = {"authorization", "proxy-authorization", "cookie"}


class _Field(NamedTuple):
    name: str
    value: bytes
    keys: frozenset[str]


@dataclass(frozen=True, slots=True, repr=False)
class Request:
    method: str
    origin: Origin
    target: str
    url_keys: frozenset[str]
    fields: tuple[_Field, ...]
    body: bytes
    body_keys: frozenset[str]

    @property
    def keys(self) -> frozenset[str]:
        return self.url_keys.union(self.body_keys, *(field.keys for field in self.fields))

    @property
    def headers(self) -> list[tuple[bytes, bytes]]:
        headers = [(b"Host", self.origin.authority.encode()), (b"Accept-Encoding", b"identity")]
        if self.body or self.method in ("POST", "PUT", "PATCH"):
            headers.append((b"Content-Length", b"%d" % len(self.body)))
        if all(field.name.lower() != "user-agent" for field in self.fields):
            headers.append((b"User-Agent", b"cbfs-runner"))
        return headers + [(field.name.encode(), field.value) for field in self.fields]


def first_request(task: HttpTask, secrets: Mapping[str, Granted]) -> Request:
    values = {key: granted.value for key, granted in secrets.items()}
    method = task.method.upper()
    if not _TOKEN.fullmatch(method) or method == "CONNECT":
        raise InvalidError(f"'{printable(task.method)}' is not a method that a job can use")
    _require_granted(task.url, "the URL", values)
    scheme, user, password, authority, target = _url_parts(task.url)
    if PLACEHOLDER.search(f"{scheme}://{authority}"):
        raise InvalidError("a placeholder cannot stand in a URL's scheme, host or port")
    fields = [_field(header, values) for header in task.headers if header.name.lower() not in _OURS]
    if (user or password) and all(field.name.lower() != "authorization" for field in fields):
        login = Filler(values)
        pair = unquote_to_bytes(f"{login.url_part(user)}:{login.url_part(password)}")
        fields.append(_Field("Authorization", b"Basic " + base64.b64encode(pair), frozenset(login.used)))
    url, body = Filler(values), Filler(values)
    target = url.url_part(target if target.startswith("/") else f"/{target}")
    content_type = next((header.value for header in task.headers if header.name.lower() == "content-type"), "")
    content = body.body(task.body, content_type)
    origin = Origin.parse(scheme, authority)
    request = Request(method, origin, target, frozenset(url.used), tuple(fields), content, frozenset(body.used))
    _require_listed(request, secrets)
    return request


def redirected(request: Request, status: int, location: bytes, secrets: Mapping[str, Granted]) -> Request:
    try:
        here = f"{request.origin.scheme}://{request.origin.authority}{request.target}"
        url = urlsplit(urljoin(here, sendable(location.partition(b"#")[0])))
        origin = Origin.parse(url.scheme, url.netloc.rpartition("@")[2])
    except (ValueError, InvalidError):
        raise DecodeError(f"{request.origin.authority} redirects to something that is not an HTTP URL") from None
    # Even a value too short to mask is looked for, if its policy cares where it goes or it has just been sent.
    watched = {key: each.value for key, each in secrets.items() if each.hosts is not None or key in request.keys}
    every = {key: each.value for key, each in secrets.items()}
    address = url.geturl().encode()
    echoed = Redactor(every).keys_in(address) | Redactor(watched, shortest=1).keys_in(address)
    target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    following = replace(request, origin=origin, target=target, url_keys=frozenset(echoed))
    fields = request.fields
    if (status == 303 and request.method != "HEAD") or (status in (301, 302) and request.method == "POST"):
        following = replace(following, method="GET", body=b"", body_keys=frozenset())
        fields = tuple(field for field in fields if not field.name.lower().startswith("content-"))
    if origin != request.origin:
        fields = tuple(field for field in fields if not field.keys and field.name.lower() not in _CREDENTIALS)
    following = replace(following, fields=fields)
    if following.keys and (request.origin.scheme, origin.scheme) == ("https", "http"):
        names = ", ".join(sorted(following.keys))
        raise AuthError(f"a redirect from https to http://{origin.authority} would send {names} unencrypted")
    _require_listed(following, secrets)
    return following


def _url_parts(url: str) -> list[str]:
    # A key's name may hold `?`, `@` or `:`, so the URL is divided with its placeholders blanked out.
    if not (match := _URL.fullmatch(PLACEHOLDER.sub(lambda found: "x" * len(found[0]), url))):
        raise InvalidError("a URL must start with http:// or https://, and a placeholder cannot stand for that")
    return [url[slice(*match.span(group))] for group in range(1, 6)]


def _field(header: Header, values: Mapping[str, bytes]) -> _Field:
    if not _TOKEN.fullmatch(header.name):
        raise InvalidError(f"'{printable(header.name)}' cannot be the name of a header")
    _require_granted(header.value, f"the header {header.name}", values)
    if _CONTROL.search(template := header.value.encode()):
        raise InvalidError(f"the header {header.name} holds a line break or another control character")
    filler = Filler(values)
    value = filler.raw(template)
    for key in sorted(filler.used):
        if _CONTROL.search(values[key]):
            raise InvalidError(f"{key} holds a line break or another control character, so it cannot go in a header")
    return _Field(header.name, value.strip(b" \t"), frozenset(filler.used))


def _require_granted(text: str, place: str, values: Mapping[str, bytes]) -> None:
    for match in PLACEHOLDER.finditer(text):
        if (key := match[1] or match[2]) not in values:
            raise AuthError(f"{place} asks for {printable(key)}, which is not among the job's secrets")


def _require_listed(request: Request, secrets: Mapping[str, Granted]) -> None:
    for key in sorted(request.keys):
        if (hosts := secrets[key].hosts) is not None and not any(map(request.origin.matches, hosts)):
            listed = ", ".join(hosts) or "no host"
            raise AuthError(f"{key} may not go to {request.origin.authority}; its policy lists {listed}")
