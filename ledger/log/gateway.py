"""Blocking calls to an etcd cluster through its JSON gateway, moving from member to member until one answers.

A request that went unanswered is sent again, so each must be safe to repeat. Members are dialled directly:
httpcore reads no proxy variable.
"""

import json
import ssl
import time
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import urlsplit

import httpcore

from cbfs.errors import AuthError, CapacityError, CbfsError, InvalidError, UnavailableError
from cbfs.immutable import immutable

MEMBER_TIMEOUT = 2.0
# Enough for a frozen leader to be given up on, and for an election at etcd's default pace.
CLUSTER_TIMEOUT = 6.0
_RETRY_DELAY = 0.05
# Without the second, a member that has no leader holds a request until it has one.
_HEADERS = [("Content-Type", "application/json"), ("Grpc-Metadata-Hasleader", "true")]
# gRPC's status codes.
_INVALID_ARGUMENT, _PERMISSION_DENIED, _OUT_OF_RANGE, _UNAUTHENTICATED = 3, 7, 11, 16
_BROKEN = (httpcore.TimeoutException, httpcore.NetworkError, httpcore.ProtocolError)

Message = dict[str, Any]


@immutable
class EtcdSettings:
    urls: tuple[str, ...]
    ca: Path | None = None
    """What the members' certificates must be signed by. Without it, the system's authorities are trusted."""
    cert: Path | None = None
    key: Path | None = None


@immutable
class Answer:
    body: Message
    repeated: bool
    """An earlier copy of the request went unanswered, and may have taken effect."""


class CompactedError(CbfsError):
    """The revision that a request names is gone."""


class _MemberFailed(Exception):
    """Another member, or this one later, may do better."""


class _Unreachable(_MemberFailed):
    """The request was never sent."""


class _CertificateRefused(_Unreachable):
    """One side would not take the other's certificate."""


class Gateway:
    def __init__(self, settings: EtcdSettings) -> None:
        if not settings.urls:
            raise InvalidError("no etcd member is named; give at least one URL, such as https://HOST:2379")
        self._urls = [_checked(url, settings) for url in settings.urls]
        self._current = 0
        secure = any(url.startswith("https:") for url in self._urls)
        self._pool = httpcore.ConnectionPool(ssl_context=_tls_context(settings) if secure else None)

    def call(self, method: str, request: Message) -> Answer:
        content = json.dumps(request).encode()
        deadline = time.monotonic() + CLUSTER_TIMEOUT
        failures: dict[str, _MemberFailed] = {}
        repeated = False
        while (left := deadline - time.monotonic()) > _RETRY_DELAY:
            url = self._urls[self._current]
            try:
                return Answer(self._post(url, method, content, min(left, MEMBER_TIMEOUT)), repeated)
            except _MemberFailed as failure:
                failures[url] = failure
                repeated = repeated or not isinstance(failure, _Unreachable)
            self._current = (self._current + 1) % len(self._urls)
            if failures.keys() == set(self._urls):
                if all(isinstance(failure, _CertificateRefused) for failure in failures.values()):
                    raise AuthError(f"TLS with etcd failed: {_listed(failures)}")
                time.sleep(_RETRY_DELAY)
        raise UnavailableError(
            f"etcd did not answer within {CLUSTER_TIMEOUT:g} s: {_listed(failures)}; "
            "more than half of its members must be running and within reach"
        )

    def close(self) -> None:
        self._pool.close()

    def _post(self, url: str, method: str, content: bytes, timeout: float) -> Message:
        timeouts = dict.fromkeys(("connect", "write", "read", "pool"), timeout)
        try:
            response = self._pool.request(
                "POST", f"{url}/v3/{method}", headers=_HEADERS, content=content, extensions={"timeout": timeouts}
            )
        except _BROKEN as error:
            raise _explained(error) from error
        try:
            body = json.loads(response.content)
        except ValueError:
            body = None
        if isinstance(body, dict) and response.status == 200 and ("header" in body or not method.startswith("kv/")):
            return body
        if isinstance(body, dict) and "message" in body:
            _raise_refusal(url, body.get("code"), str(body["message"]))
        text = response.content[:120].decode(errors="replace").strip()
        raise _MemberFailed(f"HTTP {response.status} {text!r} is not an answer of etcd's v3 gateway")


def _listed(failures: dict[str, _MemberFailed]) -> str:
    return ", ".join(f"{url} ({failure})" for url, failure in failures.items())


def _explained(error: Exception) -> _MemberFailed:
    cause = error.args[0] if error.args else None
    if isinstance(cause, ssl.SSLCertVerificationError):
        return _CertificateRefused(
            f"its certificate cannot be verified: {cause.verify_message.rstrip('.')}; "
            "give the CA that signed it, and a host that it names"
        )
    if isinstance(cause, ssl.SSLError):
        reason = getattr(cause, "reason", None) or ""
        if "ALERT" in reason and any(word in reason for word in ("CERTIFICATE", "UNKNOWN_CA", "HANDSHAKE_FAILURE")):
            return _CertificateRefused(
                "it refused the client certificate; give one that its --trusted-ca-file has signed"
            )
    kind = _Unreachable if isinstance(error, httpcore.ConnectError | httpcore.ConnectTimeout) else _MemberFailed
    if isinstance(error, httpcore.TimeoutException):
        return kind("timed out")
    return kind(getattr(cause, "strerror", None) or str(error) or "the connection broke")


def _raise_refusal(url: str, code: object, message: str) -> NoReturn:
    if "database space exceeded" in message:
        raise CapacityError(
            "etcd's database is full; raise --quota-backend-bytes on every member or free space with "
            "`etcdctl defrag --cluster`, then run `etcdctl alarm disarm`"
        )
    if code == _OUT_OF_RANGE and "compacted" in message:
        raise CompactedError(message)
    if code in (_PERMISSION_DENIED, _UNAUTHENTICATED) or "user name is empty" in message:
        raise AuthError(
            f"etcd at {url} wants a user ({message}); turn its users off and guard it with client certificates"
        )
    if code == _INVALID_ARGUMENT or "larger than max" in message:
        raise InvalidError(f"etcd at {url} refused a request ({message}); leave its request limits at their defaults")
    raise _MemberFailed(message)


def _checked(url: str, settings: EtcdSettings) -> str:
    try:
        parts = urlsplit(url)
        (parts.hostname or "").encode("idna")
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not url.isascii() or "@" in parts.netloc or parts.path.strip("/") or parts.query:
        raise InvalidError(f"{url!r} is not the URL of an etcd member; write it as https://HOST:2379")
    if parts.scheme == "http" and (settings.ca or settings.cert or settings.key):
        raise InvalidError(f"{url} would not use the certificates given for etcd; write it with https://")
    return f"{parts.scheme}://{parts.netloc}"


def _tls_context(settings: EtcdSettings) -> ssl.SSLContext:
    if settings.key and not settings.cert:
        raise InvalidError("a client key for etcd was given without its certificate; give both")
    for path in filter(None, (settings.ca, settings.cert, settings.key)):
        # The ssl module does not say which file it could not open.
        try:
            path.open("rb").close()
        except OSError as error:
            raise InvalidError(f"cannot read {path}, which is needed for TLS with etcd: {error.strerror}") from error
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if settings.ca:
            context.load_verify_locations(settings.ca)
        else:
            context.load_default_certs()
    except ssl.SSLError as error:
        raise InvalidError(f"{settings.ca} holds no certificate; give etcd's CA in PEM form") from error
    try:
        if settings.cert:
            # Given no password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(settings.cert, settings.key, password="")
    except ssl.SSLError as error:
        raise InvalidError(
            f"{settings.cert} and {settings.key or settings.cert} are not a certificate and its key; "
            "give both in PEM form, the key unencrypted"
        ) from error
    return context
