import base64
import datetime
import gzip
import json
import logging
import socket
import ssl
import traceback
import zlib
from contextlib import suppress
from types import SimpleNamespace
from urllib.parse import parse_qs, quote, unquote, urlencode
from xml.etree import ElementTree

import h11
import pytest
import trio
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from cbfs.chain.jobs.specs import Header, HttpTask
from cbfs.errors import AuthError, CapacityError, CbfsError, DecodeError, InvalidError, UnavailableError
from cbfs_runner.http.job import MAX_REDIRECTS, perform
from cbss_agent.egress.addresses import AddressGuard
from cbss_agent.release.granted import Granted

VALUE = 'Sk-Live/9f8 +&="<\\é]]>${OTHER}#?z'
SECRETS = {
    "KEY": Granted(VALUE.encode()),
    "OTHER": Granted(b"other-value"),
    "BOUND": Granted(b"Sk-Live-Bound-0123", ("api.test",)),
    "PIN": Granted(b"x7q", ("api.test",)),
    "LINES": Granted(b"Sk-Live\r\nX-Added: 1"),
    "BINARY": Granted(b"Sk-Live\xff\0"),
}


class Resolver:
    """Every name is this machine's loopback, so no test can reach further."""

    def __init__(self):
        self.asked = []

    async def getaddrinfo(self, host, port, *_, **__):
        self.asked.append(host)
        return [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", ("127.0.0.1", port))]


def reply(body=b"", status=200, **headers):
    lines = b"".join(f"{name.replace('_', '-')}: {value}\r\n".encode() for name, value in headers.items())
    return b"HTTP/1.1 %d X\r\n%sContent-Length: %d\r\n\r\n%s" % (status, lines, len(body), body)


class Site:
    """Answers with `replies` in turn, and then with an empty 200."""

    def __init__(self):
        self.requests, self.replies, self.connections = [], [], 0

    def url(self, path="/", host="api.test"):
        return f"{self.scheme}://{host}:{self.port}{path}"

    async def serve(self, stream):
        self.connections += 1
        connection, body = h11.Connection(h11.SERVER), b""
        with suppress(trio.BrokenResourceError):
            while not isinstance(event := connection.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    connection.receive_data(await stream.receive_some())
                elif isinstance(event, h11.Request):
                    head = event
                elif isinstance(event, h11.ConnectionClosed):
                    return
                else:
                    body += event.data
            headers = {name.decode(): value.decode() for name, value in head.headers}
            self.requests.append(
                SimpleNamespace(method=head.method, target=head.target.decode(), headers=headers, body=body)
            )
            await stream.send_all(self.replies.pop(0) if self.replies else reply())


@pytest.fixture
async def resolver():
    trio.socket.set_custom_hostname_resolver(resolver := Resolver())
    return resolver


@pytest.fixture
async def open_site(nursery, resolver):
    async def open_(context=None, bound=None):
        if bound is None:
            await (bound := trio.socket.socket()).bind(("127.0.0.1", 0))
        bound.listen()
        site, listener = Site(), trio.SocketListener(bound)
        site.scheme, site.port = "https" if context else "http", bound.getsockname()[1]
        listener = trio.SSLListener(listener, context, https_compatible=True) if context else listener
        await nursery.start(trio.serve_listeners, site.serve, [listener])
        return site

    return open_


@pytest.fixture
async def site(open_site):
    return await open_site()


@pytest.fixture(autouse=True)
def no_value_is_logged(caplog):
    caplog.set_level(logging.DEBUG)
    yield
    assert not [record for record in caplog.get_records("call") if "sk-live" in record.getMessage().lower()]


async def call(url, headers=(), body=b"", method="POST", allowed=("127.0.0.1",), max_bytes=10_000, **options):
    task = HttpTask(method, url, tuple(Header(*each) for each in dict(headers).items()), body)
    return await perform(task, SECRETS, AddressGuard(allowed), max_bytes=max_bytes, **options)


async def refused(kind, message, *arguments, **options):
    with pytest.raises(kind, match=message) as caught:
        await call(*arguments, **options)
    assert caught.value.__context__ is None
    assert "sk-live" not in "".join(traceback.format_exception_only(caught.value)).lower()


async def test_the_server_gets_the_value_in_each_place_and_the_result_does_not(site, caplog, open_site, monkeypatch):
    proxy = await open_site()
    for name in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, proxy.url(host="127.0.0.1"))
    site.replies = [reply(json.dumps({"said": VALUE}).encode(), 401, X_Echo=quote(VALUE), **{"Sk-Live-Bound-0123": 1})]
    url = site.url("/a b/%${KEY}?q=$<KEY>&r=1#${BOUND}", "me:${KEY}@api.test")
    result = await call(url, {"X-Key": "is ${KEY}"}, b"${KEY} ${HOME} ${BINARY}")
    headers = {"x-echo": "${KEY}", "${BOUND}": "1"}
    assert result == {"status": 401, "headers": headers, "body": '{"said": "${KEY}"}'}
    [request] = site.requests
    path, query = request.target.split("?")
    assert [unquote(part) for part in path.split("/")] == ["", "a b", f"%{VALUE}"]
    assert parse_qs(query) == {"q": [VALUE], "r": ["1"]}
    assert request.headers["x-key"] == f"is {VALUE}"
    assert base64.b64decode(request.headers["authorization"].removeprefix("Basic ")).decode() == f"me:{VALUE}"
    assert request.body == f"{VALUE} ${{HOME}} ".encode() + SECRETS["BINARY"].value
    assert "receive_response_headers.complete" in caplog.messages
    assert proxy.connections == 0


async def test_a_body_is_filled_in_as_its_type_requires(site):
    async def sent(kind, body):
        await call(site.url(), {"content-TYPE": kind}, body)
        return site.requests[-1].body

    body = await sent("application/vnd.api+json; charset=utf-8", b'["\\"${KEY}", ${KEY}, "$\\u003cKEY>", "${NO}"]')
    assert json.loads(body) == [f'"{VALUE}', VALUE, VALUE, "${NO}"]
    form = b"a=${KEY}&c=${NO}&" + urlencode({"b": "$<KEY>"}).encode()
    body = await sent("application/x-www-form-urlencoded", form)
    assert parse_qs(body.decode()) == {"a": [VALUE], "b": [VALUE], "c": ["${NO}"]}
    root = ElementTree.fromstring(await sent("text/xml", b'<a b="${KEY}"><![CDATA[<${KEY}]]>$<LINES></a>'))
    assert (root.get("b"), root.text) == (VALUE, f"<{VALUE}" + SECRETS["LINES"].value.decode())


async def test_a_bad_request_is_refused_before_anything_is_sent(site, resolver):
    await refused(AuthError, "URL asks for NOPE", site.url("/${NOPE}"))
    await refused(AuthError, "header X asks for NOPE", site.url(), {"X": "$<NOPE>"})
    await refused(InvalidError, "LINES holds a line break", site.url(), {"X": "${LINES}"})
    await refused(InvalidError, "BINARY holds", site.url(), {"X": "${BINARY}"})
    await refused(InvalidError, "line break", site.url(), {"X": "a\nB: c"})
    await refused(InvalidError, "name of a header", site.url(), {"${OTHER}": "a"})
    await refused(InvalidError, "BINARY is not UTF-8", site.url(), {"Content-Type": "application/json"}, b"${BINARY}")
    for method in ("CONNECT", "GET /", ""):
        await refused(InvalidError, "not a method", site.url(), method=method)
    for url in ("http://${OTHER}.test/", "http://a.test:${PIN}", "${OTHER}://a.test", "${OTHER}"):
        await refused(InvalidError, "a placeholder cannot stand", url)
    for url in ("ftp://a.test/", "a.test", "http://", "http://a.test:99999", "http://a b/", "http://[1/"):
        await refused(InvalidError, "URL", url)
    elsewhere = site.url(host="other.test")
    await refused(AuthError, "BOUND may not go to other.test", elsewhere + "${BOUND}")
    await refused(AuthError, "BOUND may not go", elsewhere, {"Host": "api.test", "X": "${BOUND}"})
    await refused(AuthError, "BOUND may not go", elsewhere, body=b"${BOUND}")
    await refused(AuthError, "BOUND may not go", site.url(host="api.test:${BOUND}@other.test"))
    assert (site.connections, resolver.asked) == (0, [])


async def test_a_job_cannot_choose_the_site_or_the_framing(site):
    headers = {"Host": "other.test", "Content-Length": "1", "Transfer-Encoding": "chunked", "Accept-Encoding": "br"}
    await call(site.url(), headers, b"${BOUND}")
    [request] = site.requests
    assert request.body == SECRETS["BOUND"].value
    assert [request.headers.get(name.lower()) for name in headers] == [f"api.test:{site.port}", "18", None, "identity"]


async def test_the_guard_sees_the_address_behind_each_name_and_each_redirect(site, resolver, open_site):
    for host in ("api.test", "127.0.0.1", "127.1", "2130706433"):
        await refused(AuthError, "127.0.0.1 is not a public address", site.url(host=host), allowed=(), retries=3)
    assert site.connections == 0
    resolver.asked.clear()
    await (bound := trio.socket.socket()).bind(("127.0.0.2", 0))
    second = await open_site(bound=bound)
    site.replies = [reply(status=302, Location=second.url(host="127.0.0.2"))]
    await refused(AuthError, "127.0.0.2 is not a public address", site.url())
    assert (site.connections, second.connections, resolver.asked) == (1, 0, [b"api.test"])


async def test_a_redirect_keeps_values_within_an_origin_and_drops_them_on_leaving_it(site):
    site.replies = [reply(status=307, Location="next"), reply(status=302, Location=site.url("/end", "other.test"))]
    headers = {"X-Key": "${BOUND}", "Cookie": "a=b", "X-Plain": "1", "Content-Type": "text/plain"}
    assert (await call(site.url("/v1/first"), headers, b"${BOUND}"))["status"] == 200
    _, second, third = site.requests
    assert (second.target, second.body) == ("/v1/next", second.headers["x-key"].encode())
    assert (third.method, third.body, third.headers["host"]) == (b"GET", b"", f"other.test:{site.port}")
    assert [name for name in headers if name.lower() in third.headers] == ["X-Plain"]

    site.replies = [reply(status=301, Location="/")] * 20
    await refused(CbfsError, "redirected more than", site.url())
    assert len(site.requests) == 3 + 1 + MAX_REDIRECTS
    site.replies = [reply(status=301, Location="ftp://api.test/Sk-Live-Bound-0123")]
    await refused(DecodeError, "not an HTTP URL", site.url())


async def test_a_redirect_cannot_take_a_value_to_a_host_that_is_not_listed(site, resolver):
    value = SECRETS["BOUND"].value
    for status, host, path, key in [
        (307, "other.test", "/", "BOUND"),
        (308, "other.test", "/", "BOUND"),
        (302, "other.test", "/?k=" + value.decode().replace("-", "%2d"), "BOUND"),
        (303, "other.test", "/" + base64.b64encode(b"u:" + value).decode(), "BOUND"),
        (302, f"{value.decode().lower()}.test", "/", "BOUND"),
        (302, "other.test", "/?pin=x7q", "PIN"),
    ]:
        site.replies = [reply(status=status, Location=site.url(path, host))]
        await refused(AuthError, f"^{key} may not go to", site.url(), {"X": "${PIN}"}, b"${BOUND}")
    assert set(resolver.asked) == {b"api.test"}


async def test_tls_checks_the_name_and_a_value_never_falls_back_to_http(site, open_site, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=api.test")
    validity = datetime.datetime(2020, 1, 1), datetime.datetime(2120, 1, 1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *validity)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("api.test")]), critical=False)
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(pem := serialization.Encoding.PEM)
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "pem").write_bytes(private + certificate)
    serving, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    serving.load_cert_chain(tmp_path / "pem")
    serving.sni_callback = lambda _, asked, __: names.append(asked)
    secure, trusting = await open_site(serving), ssl.create_default_context(cadata=certificate.decode())

    await refused(AuthError, "certificate of api.test", secure.url(), retries=2)
    await refused(AuthError, "certificate of other.test", secure.url(host="other.test"), ssl_context=trusting)
    secure.replies = [reply(status=307, Location=site.url())] * 2
    await refused(AuthError, "would send KEY unencrypted", secure.url(), body=b"${KEY}", ssl_context=trusting)
    await call(secure.url(), {"X-Key": "${KEY}"}, ssl_context=trusting)
    assert names == ["api.test", "other.test", "api.test", "api.test"]
    assert ["x-key" in request.headers for request in (secure.requests[-1], *site.requests)] == [True, False]


async def test_a_response_is_bounded_and_compression_hides_nothing(site):
    echo = b"\xff" + VALUE.encode()
    for coding, body in [
        ("gzip", gzip.compress(echo[:9]) + gzip.compress(echo[9:])),
        ("deflate", zlib.compress(echo, wbits=-15)),
        ("deflate, GZIP", gzip.compress(zlib.compress(echo))),
    ]:
        site.replies = [reply(body, Content_Encoding=coding)]
        assert base64.b64decode((await call(site.url()))["body_base64"]) == b"\xff${KEY}"
    site.replies = [reply(b"x" * 10_000)]
    assert len((await call(site.url()))["body"]) == 10_000
    for kind, message, answer in [
        (CapacityError, "10,000 bytes", reply(b"x" * 10_001)),
        (CapacityError, "10,000 bytes", reply(gzip.compress(bytes(5_000_000)), Content_Encoding="gzip")),
        (DecodeError, "cannot be masked", reply(echo, Content_Encoding="br")),
        (DecodeError, "cut short", reply(gzip.compress(echo)[:-12], Content_Encoding="gzip")),
        (UnavailableError, "cut short", reply(echo)[:-3]),
        (UnavailableError, "not HTTP", echo[:12] + b"\r\n\r\n"),
        (UnavailableError, "cut short", b""),
    ]:
        site.replies, before = [answer], site.connections
        await refused(kind, message, site.url(), retries=2)
        assert site.connections == before + 1


async def test_only_a_failure_to_connect_is_retried(open_site, nursery, monkeypatch):
    await (bound := trio.socket.socket()).bind(("127.0.0.1", 0))
    url, pauses = f"http://api.test:{bound.getsockname()[1]}/", []

    async def pause(seconds):
        pauses.append(seconds)
        if len(pauses) == 3:
            await open_site(bound=bound)

    monkeypatch.setattr(trio, "sleep", pause)
    await refused(UnavailableError, "cannot connect to api.test", url, retries=1)
    assert (await call(url, retries=5))["status"] == 200
    assert pauses == [0.25, 0.25, 0.5]
